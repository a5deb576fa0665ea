name: lv-column
title: Ill-conditioned high-purity column
source: "Skogestad & Postlethwaite, Multivariable Feedback Control"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
time_unit: min
G:
  - ["87.8/(75*s+1)", "-86.4/(75*s+1)"]
  - ["108.2/(75*s+1)", "-109.6/(75*s+1)"]
