# Your own function that returns a dmdtorch.Game or ModuleGame.
_target_: dmdtorch.io.load_custom
factory: null # my_game.py:make or package.module:make
options: {} # its keyword arguments, as in +game.options.name=value
agents: null # 4, unless the game says
