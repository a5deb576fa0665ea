# A MULCON design. 'load' opens it.
format: 1
plant:
  name: lag
  G:
  - [k/(s+1)^3]
  parameters:
    k:
      value: 1.33
      range: [1.0, 3.0]
family: {}
k1:
- ['1']
controllers:
- {kp: 1.0, chosen: false}
