"""Says how today's Hive breaks what a release offered. Additions are no breaks.

Each function takes the release's description and today's, and yields a sentence for each break.
"""

from math import inf

ACCEPTS = {
    "nothing": {"nothing"},
    "integer": {"integer"},
    "number": {"integer", "number"},
    "text": {"integer", "number", "text"},
}
RENAMEABLE = {("hive.Executor", "address")}
"""In first place an int may mean `max_workers`, so that place may have another name. The keyword
must stay, and a test passes an address in both ways."""


def python_breaks(then, now):
    for path, old in then.items():
        if path not in now:
            yield f"{path} is gone"
            continue
        for base in old.get("bases", ()):
            if base not in now[path].get("bases", ()):
                yield f"{path} is no longer a {base}"
        if "call" in old and "call" not in now[path]:
            yield f"{path} is no longer a function"
        elif "call" in old:
            yield from (
                f"{path} {text}" for text in call_breaks(path, old["call"], now[path]["call"])
            )


def call_breaks(path, then, now):
    for feature in ("any_positional", "any_keyword"):
        if then[feature] and not now[feature]:
            yield f"no longer takes {feature.replace('_', ' ')} argument"
    if then["async"] != now["async"]:
        yield "has changed between async and not"
    renamed = {}
    for index, name in enumerate(then["positional"]):
        if index >= len(now["positional"]):
            yield f"no longer takes argument {index + 1} by position"
        elif not name:
            renamed[now["positional"][index]] = f"argument {index + 1}"
        elif name != now["positional"][index] and (path, name) not in RENAMEABLE:
            yield f"no longer takes {name} as argument {index + 1}"
    if then["any_positional"] and len(now["positional"]) > len(then["positional"]):
        yield "takes for itself an argument that it used to pass on"
    if then["any_keyword"] and set(now["keywords"]) - set(then["keywords"]):
        yield "takes for itself a keyword that it used to pass on"
    for name in then["keywords"]:
        if name not in now["keywords"] and not now["any_keyword"]:
            yield f"no longer takes {name}="
    for name in now["required"]:
        if renamed.get(name, name) not in then["required"]:
            yield f"now requires {name}"
    for name, default in then["defaults"].items():
        if now["defaults"].get(name, default) != default:
            yield f"has {name}={now['defaults'][name]} by default, not {default}"


def command_breaks(then, now):
    for path, old in then.items():
        if path not in now:
            yield f"{path} is gone"
            continue
        new = now[path]
        if new["least_arguments"] > old["least_arguments"]:
            yield f"{path} requires more arguments"
        if _or(new["most_arguments"], inf) < _or(old["most_arguments"], inf):
            yield f"{path} takes fewer arguments"
        if old["most_arguments"] != 0 and (
            new["options_after_arguments"] != old["options_after_arguments"]
        ):
            yield f"{path} reads the options that follow an argument differently"
        for name, option in new["options"].items():
            if option["required"] and not old["options"].get(name, {}).get("required"):
                yield f"{path} {name} is now required"
        for name, option in old["options"].items():
            for text in option_breaks(option, new["options"].get(name)):
                yield f"{path} {name} {text}"


def option_breaks(then, now):
    if now is None:
        yield "is gone"
        return
    if then["takes"] not in ACCEPTS[now["takes"]]:
        yield f"takes {now['takes']}, not {then['takes']}"
    if then["default"] != now["default"]:
        yield f"is {now['default']} by default, not {then['default']}"
    if then["repeatable"] and not now["repeatable"]:
        yield "is no longer repeatable"
    if _or(now["least"], -inf) > _or(then["least"], -inf):
        yield f"must now be at least {now['least']}"
    if _or(now["most"], inf) < _or(then["most"], inf):
        yield f"must now be at most {now['most']}"
    for synonym in set(then["synonyms"]) - set(now["synonyms"]):
        yield f"no longer means {synonym}"


def value_breaks(then, now, path):
    """Values must be equal, and of one type, except that a dict may gain keys at any depth."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            if key in now:
                yield from value_breaks(value, now[key], f"{path}: {key}")
            else:
                yield f"{path}: {key} is gone"
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, (old, new) in enumerate(zip(then, now, strict=True)):
            yield from value_breaks(old, new, f"{path}[{index}]")
    elif then != now or type(then) is not type(now):
        yield f"{path} is {now!r}, not {then!r}"


def _or(bound, unbounded):
    return unbounded if bound is None else bound
