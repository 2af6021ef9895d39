"""The real wheel's signatures, which every call to the stand-in has to fit."""

import ast
import functools
import inspect


def _from_parameters(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


def signature_of(real):
    try:
        return inspect.signature(real)
    except ValueError:
        # Compiled methods and ufuncs state theirs in the first line of the docstring.
        line = real.__doc__.splitlines()[0].replace("\\*", "*")
        return _from_parameters(line[line.index("(") + 1 : line.rindex(")")])


def signature_in_source(folder, name):
    """Return the signature of a function in a package that does not import without CUDA."""
    for path in folder.glob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef) and node.name == name:
                return _from_parameters(ast.unparse(node.args))
    raise AttributeError(f"The real CuPy has no {name} in {folder.name}.")


def bound_to(real, imitation):
    """Return `imitation`, refusing any call that `real`, a callable or a signature, would."""

    @functools.cache
    def check(count, keywords):
        signature = real if isinstance(real, inspect.Signature) else signature_of(real)
        signature.bind(*range(count), **dict.fromkeys(keywords))

    def call(*args, **kwargs):
        check(len(args), tuple(kwargs))
        return imitation(*args, **kwargs)

    return call


def bind_class(imitation, real):
    """Hold each public member of a class to the real one's. An invented member fails here."""
    for name in dir(imitation):
        if not name.startswith("_"):
            member, original = getattr(imitation, name), getattr(real, name)
            if inspect.isfunction(member):
                setattr(imitation, name, bound_to(original, member))
    return imitation
