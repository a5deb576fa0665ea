name: lag-unstable
title: An unstable first-order lag
source: "The paper on multivariable kth-order lags and their root loci, sections 4.1 and 4.3, equation 45"
checked: >-
  Gives the minor loop and the asymptotes that the paper prints.
lag:
  - [[-2, 1], [1, 0]]
  - [[1, -2], [0, 1]]
