defaults:
  - link: paper
  - modulator: waft
  - peak_reduction: none
  - stage: none
  - amplifier: rapp
  - _self_
