# Your own modules as the players. Name each part as my_file.py:name or package.module:name, or
# give it a _target_ of its own.
_target_: dmdtorch.io.loaders.load_modules
first: null # a module's class, or a function that returns team 1's player
second: null
loss: null # loss(first, second, batch)
data: null # a dataset's class, or a function that returns one, or a list with one for each agent
optimizer: null # such as torch.optim:Adam, or [a, b] for the two teams; by default plain steps
metrics: {} # functions of the two players, as in +game.metrics.accuracy=my_file.py:accuracy
batch_size: 32
skew: 0.0 # how unlike the agents' shards are, from 0 to 1
agents: null # 4, unless the data says
