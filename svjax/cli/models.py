"""The models that the options describe."""

import ast
from argparse import Namespace
from typing import Any

import svjax
from svjax.cli.arguments import PRIORS
from svjax.models.protocol import Model

_FAMILIES = ["Normal", "Beta", "ChiSquared", "Gamma", "InverseGamma", "Exponential", "Fixed"]
_KINDS = {"sv": "SV", "walk": "SV", "garch": "GARCH", "homoskedastic": "Homoskedastic"}
_TAILS, _LEVERAGE = "Exponential(0.1)", "Beta(4, 4)"


def model(arguments: Namespace) -> Model:
    kind = getattr(svjax, _KINDS[arguments.model])
    priors = _priors(
        arguments, nu=arguments.student_t and _TAILS, rho=arguments.leverage and _LEVERAGE
    )
    if arguments.random_walk and priors.setdefault("phi", svjax.Fixed(1)) != svjax.Fixed(1):
        raise ValueError("--random-walk fixes phi at 1. Leave out --phi.")
    if foreign := [name for name in priors if name not in kind().fields()]:
        raise ValueError(f"--model {arguments.model} has no {foreign[0]}. Leave that option out.")
    return (
        kind(**priors)
        if arguments.factors is None
        else _with_factors(arguments.factors, kind(**priors))
    )


def _with_factors(count: int, series: Model) -> "svjax.FactorSV":
    """The options are for the series' own errors. The factors get their tails and leverage too."""
    if not isinstance(series, svjax.SV):
        raise ValueError("--factors needs --model sv. Leave that option out.")
    return svjax.FactorSV(count, series=series, factor=svjax.SV(nu=series.nu, rho=series.rho))


def contenders(arguments: Namespace) -> dict[str, Model]:
    """Each takes those of the priors that it has. Only beta's is for the models other than SV."""
    if arguments.factors:
        series = svjax.SV(**_priors(arguments))
        return {f"factors={count}": _with_factors(count, series) for count in arguments.factors}
    models, unused = {}, set(_priors(arguments))
    for name in arguments.models:
        kind, *variants = name.split("-")
        priors = _priors(arguments, nu=_TAILS, rho=_LEVERAGE)
        has = {"nu": "t" in variants, "rho": "leverage" in variants, "beta": True}
        has |= dict.fromkeys(["mu", "phi"], kind == "sv")
        priors = {key: each for key, each in priors.items() if has.get(key, _KINDS[kind] == "SV")}
        walk = {"phi": svjax.Fixed(1)} if kind == "walk" else {}
        models[name] = getattr(svjax, _KINDS[kind])(**priors, **walk)
        unused -= set(priors)
    if arguments.z and not any(isinstance(each, svjax.SV) for each in models.values()):
        unused.add("z")
    if unused:
        raise ValueError(f"None of the --models takes --{min(unused)}. Leave that option out.")
    return models


def _priors(arguments: Namespace, **defaults: Any) -> dict[str, Any]:
    texts = {name: getattr(arguments, name) or defaults.get(name) for name in PRIORS}
    return {name: _prior(name, text) for name, text in texts.items() if text}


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
