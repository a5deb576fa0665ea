name: first-order
title: One lag with dead time, all three constants uncertain
source: "Made for MULCON, to show parameters"
checked: "There is no original to check it against."
parameters:
  k: {value: 2.5, range: [2, 3]}
  theta: {value: 2.5, range: [2, 3]}
  tau: {value: 2.5, range: [2, 3]}
G:
  - ["k exp(-theta s)/(tau s+1)"]
