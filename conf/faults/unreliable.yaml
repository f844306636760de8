# Links that fail in one direction at a time, and agents that doze.
defaults:
  - none
  - _self_

drop: 0.3
one_way: true
sleep: 0.1
