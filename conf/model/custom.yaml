# A class or function of yours that returns a model. Add its arguments as +model.name=value.
_target_: ???
