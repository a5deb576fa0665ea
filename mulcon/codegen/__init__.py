"""A design as a script for another program. `script` says what is in one, and a dialect how it is spelt."""
