name: lag-twin
title: Two first-order lags whose asymptotes are sensitive to the controller
source: "The paper on multivariable kth-order lags and their root loci, section 3.3, equation 39"
checked: >-
  Gives the intercepts that the paper prints, with and without its offset.
lag:
  - [[1, 0], [0, 1]]
  - [[2, 0], [0, 1]]
