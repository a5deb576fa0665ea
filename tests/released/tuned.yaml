# A MULCON design. 'load' opens it.
format: 1
plant:
  name: vinante-luyben
  title: Distillation column, two temperatures
  source: Vinante & Luyben 1972
  checked: Compared with a public transcription; the original publication was not consulted.
  time_unit: min
  G:
  - [-2.2*exp(-s)/(7*s+1), 1.3*exp(-0.3*s)/(7*s+1)]
  - [-2.8*exp(-1.8*s)/(9.5*s+1), 4.3*exp(-0.35*s)/(9.2*s+1)]
k1:
- ['1', '0']
- [0.3/(5s+1), '1']
controllers:
- kp: -1.7324798120422937
  ti: 5.102963413477546
  td: 0.1511902027909972
  tf: 0.015119020279099721
  target: {form: pid, ms: 1.6}
- kp: 3.5479831496470955
  ti: 6.536558519355932
  td: 0.12632722462621873
  tf: 0.012632722462621874
  target: {form: pid, ms: 1.6}
