# lr / sqrt(steps)
kind: horizon
lr: null # 1
