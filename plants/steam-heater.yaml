name: steam-heater
title: Steam heater for cascade control
source: An illustrative model with two first-order stages, each with dead time.
checked: The model is invented, so there is no publication to check it against.
time_unit: min
inputs: [valve]
outputs: [temperature, pressure]
loads: [supply, feed]
G:
  - ["2*exp(-3.3*s)/((15*s+1)*(2*s+1))"]
  - ["exp(-0.3*s)/(2*s+1)"]
GL:
  - ["2*exp(-3.3*s)/((15*s+1)*(2*s+1))", "2*exp(-3*s)/(15*s+1)"]
  - ["exp(-0.3*s)/(2*s+1)", "0"]
