name: matrix-dominant
title: Dominant, but not diagonally
source: "Jensen 1981, equation 3.10"
checked: >-
  F passes the pairwise test and fails the diagonal ones, as the thesis's section 3.3 says.
G:
  - ["3/(s+1)", "6/(s+1)"]
  - ["2/(s+1)", "4.1/(s+1)"]
