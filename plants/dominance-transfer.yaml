name: dominance-transfer
title: A constant matrix with dominance to share
source: "Jensen 1981, equation 3.17"
checked: >-
  Gives the thesis's equations 3.18 and 3.20.
G:
  - [3, 6]
  - [1, 4]
