"""Transfer functions as algebra and as text: arithmetic, parsing and serialization."""
