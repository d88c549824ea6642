"""The models that the options describe."""

import ast
from argparse import Namespace
from importlib.util import find_spec
from typing import Any, Literal

import svjax
from svjax.cli.arguments import PRIORS
from svjax.cli.resuming import is_demeaned
from svjax.fitting.auto.choice import PARTS
from svjax.kinds.catalog import AUTO
from svjax.kinds.rival import GJR
from svjax.models.protocol import Model
from svjax.models.sv.priors import LAWS

_FIRST_RIVALS = ["sv", "sv-t", "garch", "homoskedastic"]  # of a checkpoint that svjax 0.2 began
_FAMILIES = ["Normal", "Beta", "ChiSquared", "Gamma", "InverseGamma", "Exponential", "Fixed"]
_KINDS: dict[str, Any] = {"sv": svjax.SV, "walk": svjax.SV, "garch": svjax.GARCH, "gjr": GJR}
_KINDS |= {"homoskedastic": svjax.Homoskedastic}
_TAILS, _LEVERAGE, _SKEW = (PARTS[name] for name in ("nu", "rho", "skew"))
_STATING = ["mean", "no_demean", "z", "student_t", "leverage", "random_walk", "factors"]
_STATING += ["skew", "range", "realized", "full", "prior"]


def stated(arguments: Namespace) -> list[str]:
    """The options that state a model or a prior."""
    return [
        f"--{name.replace('_', '-')}"
        for name in [*_STATING, *PRIORS]
        if (value := getattr(arguments, name, None)) not in (None, []) and value is not False
    ]


def mean(arguments: Namespace, model: Model | str) -> str | None:
    """The X of a model. A stated one has a constant, so that its figures are of the own returns."""
    zero = arguments.no_demean or is_demeaned(arguments)
    return arguments.mean or (None if zero or model == AUTO else "constant")


def model(arguments: Namespace) -> Model | Literal["auto"]:
    given = stated(arguments)
    if arguments.model == AUTO and given:
        raise ValueError(
            f"--model auto chooses the model, and {given[0]} states it. Leave one out."
        )
    name = arguments.model or ("sv" if given or is_demeaned(arguments) else AUTO)
    if name == AUTO:
        return "auto"
    kind = _KINDS[name]
    _require_sv(arguments, kind is svjax.SV, f"--model {name}")
    tails, leverage = (arguments.full or each for each in (arguments.student_t, arguments.leverage))
    priors = _priors(arguments, nu=tails and _TAILS, rho=leverage and _LEVERAGE)
    priors = ({"skew": _SKEW} if arguments.skew or arguments.full else {}) | priors
    if arguments.random_walk and priors.setdefault("phi", svjax.Fixed(1)) != svjax.Fixed(1):
        raise ValueError("--random-walk fixes phi at 1. Leave out --phi.")
    if foreign := [prior for prior in priors if prior not in kind().fields()]:
        raise ValueError(f"--model {name} has no {foreign[0]}. Leave that option out.")
    if arguments.factors is None:
        return kind(**priors)
    if kind is not svjax.SV:
        raise ValueError("--factors needs --model sv. Leave that option out.")
    if not (priors or arguments.model or is_demeaned(arguments)):
        return svjax.FactorSV(arguments.factors, series="auto", factor="auto")
    # The options are for the series' own errors. The factors get their tails and leverage too.
    series = svjax.SV(**priors)
    return svjax.FactorSV(
        arguments.factors, series=series, factor=svjax.SV(nu=series.nu, rho=series.rho)
    )


def _require_sv(arguments: Namespace, has_sv: bool, other: str) -> None:
    if (has_sv and arguments.factors is None) or not (given := _for_stocks(arguments)):
        return
    other = other if arguments.factors is None else "--factors"
    raise ValueError(f"{other} cannot take --{given[0]}, which needs SV. Leave one of them out.")


def _for_stocks(arguments: Namespace) -> list[str]:
    return [name for name in ("full", "skew", "range", "realized") if getattr(arguments, name)]


def require_parts(model: Model, arguments: Namespace) -> None:
    """Those that the options of `svjax forecast` name."""
    needs = {"full": ["nu", "rho", "skew"], "skew": ["skew"]}
    for option in _for_stocks(arguments):
        for part in needs.get(option, ["realized"]):
            if getattr(model, part, None) is None:
                part = "realized measure" if part == "realized" else part
                raise ValueError(
                    f"This fit has no {part}. Leave out --{option}, or fit again with it."
                )


def takes_measure(name: str, model: Model | str, arguments: Namespace) -> bool:
    """Among the contenders. A range that was not asked for is for auto and the full model alone."""
    return name == AUTO or (
        isinstance(model, svjax.SV)
        and (name.endswith("full") or arguments.range or arguments.realized)
    )


def contenders(arguments: Namespace) -> dict[str, Any]:
    """Each takes those of the priors that it has. Only beta's is for the models other than SV."""
    if arguments.factors:
        each = (Namespace(**vars(arguments) | {"factors": count}) for count in arguments.factors)
        return {f"factors={own.factors}": model(own) for own in each}
    names = _names(arguments)
    has_sv = any(_KINDS.get(name.split("-")[0]) is svjax.SV for name in names)
    _require_sv(arguments, has_sv, f"--models {' '.join(names)}")
    if "gjr" in names and not find_spec("arch"):
        raise ValueError("The model gjr needs arch. Run pip install arch, or take garch.")
    models, unused = dict[str, Any](), set(_priors(arguments))
    for name in names:
        if name == AUTO:
            models[name] = AUTO
            continue
        kind, *variants = name.replace("full", "t-leverage").split("-")
        priors = _priors(arguments, nu=_TAILS, rho=_LEVERAGE)
        has = {key: False for key, part in LAWS.items() if "t" in variants and not part.layer}
        has |= {"nu": "t" in variants, "rho": "leverage" in variants, "beta": kind != "gjr"}
        has |= dict.fromkeys(["mu", "phi"], kind == "sv")
        priors = {
            key: each for key, each in priors.items() if has.get(key, _KINDS[kind] is svjax.SV)
        }
        if _KINDS[kind] is svjax.SV and (arguments.skew or name.endswith("full")):
            priors.setdefault("skew", _SKEW)
        walk = {"phi": svjax.Fixed(1)} if kind == "walk" else {}
        models[name] = _KINDS[kind](**priors, **walk)
        unused -= set(priors)
    if arguments.z and not any(isinstance(each, svjax.SV) for each in models.values()):
        unused.add("z")
    if unused:
        raise ValueError(f"None of the --models takes --{min(unused)}. Leave that option out.")
    return models


def _names(arguments: Namespace) -> list[str]:
    """The model that `svjax fit` would take joins those of --models, if a flag names it."""
    own = model(arguments) if arguments.model or not arguments.models else None
    given = [each.partition("=")[0] for each in arguments.prior]
    tails, leverage = (
        getattr(arguments, flag) or (own and (getattr(arguments, prior) or prior in given))
        for flag, prior in [("student_t", "nu"), ("leverage", "rho")]
    )
    name = "walk" if arguments.random_walk else arguments.model or "sv"
    name += "-full" if arguments.full else "-t" * bool(tails) + "-leverage" * bool(leverage)
    if arguments.models:
        return list(dict.fromkeys([*arguments.models, *[name] * (name != "sv" or bool(own))]))
    usual = [AUTO, "sv"] if own == AUTO else _FIRST_RIVALS if is_demeaned(arguments) else ["sv"]
    rival = [] if is_demeaned(arguments) else ["gjr" if find_spec("arch") else "garch"]
    return list(dict.fromkeys([*usual, name, *rival]))


def _priors(arguments: Namespace, **defaults: Any) -> dict[str, Any]:
    texts = {name: getattr(arguments, name) or defaults.get(name) for name in PRIORS}
    for name, _, text in (each.partition("=") for each in arguments.prior):
        if name not in svjax.SV().fields() or not text:
            raise ValueError(
                f"--prior: cannot read {name!r}. Write NAME=PRIOR, for one of "
                f"{', '.join(svjax.SV().fields())}."
            )
        texts[name] = text
    return {
        name: _prior(name, each) if isinstance(each, str) else each
        for name, each in texts.items()
        if each
    }


def _prior(name: str, text: str) -> Any:
    """Parsed, never evaluated."""
    families = {family.lower(): family for family in _FAMILIES}
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if isinstance(call, ast.Call):
            family = families[ast.unparse(call.func).lower()]
            values = [ast.literal_eval(value) for value in call.args]
            keywords = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        else:
            family, values, keywords = "Fixed", [float(text)], {}
    except (SyntaxError, ValueError, KeyError):
        raise ValueError(
            f"--{name}: cannot read {text!r}. Write a number, or a prior such as 'Normal(-10, 1)' "
            f"from: {', '.join(_FAMILIES)}."
        ) from None
    try:
        return getattr(svjax, family)(*values, **keywords)
    except (TypeError, ValueError) as error:
        raise ValueError(f"--{name}: {str(error).replace('.__init__()', '')}") from None
