name: vinante-luyben
title: Distillation column, two temperatures
source: "Vinante & Luyben 1972"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
time_unit: min
G:
  - ["-2.2*exp(-s)/(7*s+1)", "1.3*exp(-0.3*s)/(7*s+1)"]
  - ["-2.8*exp(-1.8*s)/(9.5*s+1)", "4.3*exp(-0.35*s)/(9.2*s+1)"]
