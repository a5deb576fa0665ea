name: lag-masses
title: Two masses on springs, joined by a dashpot
source: "The paper on multivariable kth-order lags and their root loci, section 5.1, equations 13 and 14"
checked: >-
  Follows from the equations of motion, and gives the minor loop that the paper prints.
inputs: [anchor1, anchor2]
outputs: [mass1, mass2]
lag:
  - [[1, 0], [0, 2]]
  - [[1, -1], [-1, 1]]
  - [[1, 0], [0, 1]]
