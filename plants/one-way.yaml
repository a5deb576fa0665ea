name: one-way
title: Interaction that relative gains miss
source: "Jensen 1981, equation 2.22"
checked: >-
  Gives the interaction quotient and the relative gain of the thesis's equation 2.23.
G:
  - ["1/(s+1)", "0.05/(10*s+1)"]
  - ["1/(2*s+1)", "1/(s+1)"]
