# A MULCON design. 'load' opens it.
format: 1
plant:
  name: plant
  G:
  - [1/(s+1)^3, 0.1/(s+2)]
  - [0, exp(-s)/(s+1)]
k1:
- ['1', '0']
- ['0', '1']
controllers:
- kp: 2.1450142634459004
  t_lead: 1.5912096100716322
  t_lag: 0.33689889476147
  target: {form: leadlag, gm: 4.0, pm: 60.0}
- kp: 0.4759247708425118
  ti: 0.9026805811055753
  td: 0.18053611622111504
  tf: 0.018053611622111505
  target: {form: pid, pm: 60.0, wc: 0.5, ratio: 5.0}
minor:
- ['0.2', '0']
- ['0', '0']
offset:
- ['0', '0.1']
- ['0', '0']
