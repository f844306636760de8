_target_: dmdtorch.faults.combine
drop: 0 # chance that a link within a team is down in a round
one_way: false # links fail in each direction apart
sleep: 0 # chance that an agent sleeps through a round
stale: 0 # chance that an agent misses the rival's message
noise: 0 # standard deviation of the noise on each gradient entry
bits: null # bits for each number sent
