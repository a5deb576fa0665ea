name: lag-damped
title: A second-order lag with one heavily damped mode
source: "The paper on multivariable kth-order lags and their root loci, section 5.3, equation 73"
checked: >-
  Gives the modes and the offset that the paper prints.
lag:
  - [[1, 0], [0, 1]]
  - [[7, 4], [4, 7]]
  - [[1, 2], [0, 4]]
