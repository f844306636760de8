# lr
kind: constant
lr: null # a number, or [a, b] for the two teams; by default the algorithm's choice
