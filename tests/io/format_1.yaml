# A MULCON design. 'load' opens it.
format: 1
plant:
  name: wood-berry
  title: Methanol-water distillation column
  source: Wood & Berry 1973, Chem. Eng. Sci. 28, 1707
  checked: G agrees with Jensen's table 5.8. GL follows a public transcription.
  time_unit: min
  inputs: [reflux, steam]
  outputs: [top, bottom]
  loads: [feed]
  G:
  - [12.8*exp(-s)/(16.7*s+1), -18.9*exp(-3*s)/(21*s+1)]
  - [6.6*exp(-7*s)/(10.9*s+1), -19.4*exp(-3*s)/(14.4*s+1)]
  GL:
  - [3.8*exp(-8.1*s)/(14.9*s+1)]
  - [4.9*exp(-3.4*s)/(13.2*s+1)]
k1:
- ['1', 0.2/(3s+1)]
- ['0', '1']
controllers:
- kp: 0.3972165604711945
  ti: 10.0
  td: 1.0
  tf: 0.1
  target: {kind: gm, value: 3.0}
- kp: -0.0602491610107367
  shape: (4s+1)/(2s+1)
  open: true
  target: {kind: gm, value: 4.0}
post: [2.0, 1.0]
sampling: {period: 0.5, approach: hold}
frequencies: {low: 0.01, high: 2.0, points: 100}
