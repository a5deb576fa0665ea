name: ogunnaike-ray
title: Ethanol-water column with a side stream
source: "Ogunnaike, Lemaire, Morari & Ray 1983, AIChE J. 29, 632"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
time_unit: min
G:
  - ["0.66*exp(-2.6*s)/(6.7*s+1)", "-0.61*exp(-3.5*s)/(8.64*s+1)", "-0.0049*exp(-s)/(9.06*s+1)"]
  - ["1.11*exp(-6.5*s)/(3.25*s+1)", "-2.36*exp(-3*s)/(5*s+1)", "-0.012*exp(-1.2*s)/(7.09*s+1)"]
  - ["-34.68*exp(-9.2*s)/(8.15*s+1)", "46.2*exp(-9.4*s)/(10.9*s+1)", "0.87*(11.61*s+1)*exp(-s)/((3.89*s+1)*(18.8*s+1))"]
