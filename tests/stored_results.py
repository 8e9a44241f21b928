"""One small example of every kind of result, for the tests of saving and loading.

Run this file to save the examples in the current format. Never overwrite the file of a
format that has been released.
"""

import json
import zipfile
from functools import cache

import numpy as np

import kbalstats
from kbalstats import DataWarning, InferenceWarning, OverlapWarning, datasets, storage

from support import ROOT, ignoring, lalonde_614

SAVED = ROOT / "tests" / "reference" / "saved"


def small_data():
    data = lalonde_614().iloc[::5][["re78", "treat", "age", "educ", "race", "married"]]
    data = data.assign(site=data.index % 21, s=1 + data.educ % 3)
    return data.assign(age=data.age.mask(data.index == 10))


# The variables that the calls below use. The calls in the saved files use them too.
NAMES = {
    "d": small_data(),
    "F": "re78 ~ treat | age + np.log(educ + 1) + C(married)",
    "G": {"groups": "site"},
    "castle": datasets.load_castle().query("year > 2002 and state < 30"),
    "cohort": datasets.make_cohort(120),
    "visits": datasets.make_visits(300),
    "np": np,
}
# The call that creates each example.
EVERY_KIND = {
    "paper": "kbal(F, d, max_components=5)",
    "guided": "kbal(F, d, method='guided')",
    "bootstrap": "kbal(F, d, ridge=1, cluster='site').adjust('age').bootstrap(3)",
    "given": "from_weights('re78 ~ treat', d, 's')",
    "survey": "kpop('re78 ~ age', d[:60], d, margins={'s': {1: 1, 2: 1, 3: 2}}, "
    "strata='married')",
    "dose": "kdose('re78 ~ educ | age', d)",
    "panel": "kpanel('homicide ~ law', castle, unit='state', time='year')",
    "placebos": "kpanel('homicide ~ law', castle, unit='state', time='year', "
    "cov_type='placebo', n_placebos=3)",
    "event_study": "example('panel').event_study()",
    "estimates": "example('paper').estimate('married', contrast='ratio')",
    "pooled": "pool([example('paper'), example('paper')])",
    "survival": "kbal('treat ~ age', cohort, ridge=1).survival('years', 'died')",
    "late_entry": "kbal('treat ~ age', cohort, ridge=1).survival('years', 'died', "
    "entry='I(years * (years.rank() % 5) / 5)', censoring='age', end=10)",
    "confounding": "example('paper').sensitivity(benchmark='age')",
    "comparison": "compare(F, d, ['ols', 'ipw'])",
    "bandwidths": "example('paper').bandwidth_sensitivity([2, 4])",
    "table": "kbal('re78 ~ treat | age', d, target=d[:60], target_weights='s', "
    "target_cluster='site', ridge=1)",
    "margins": "kbal('re78 ~ treat | age', d, target={'educ': 10}, ridge=1)",
    "overlap": "kbal(F, d, estimand='ATO', kernel='linear')",
    "late": "example('paper').late('married')",
    "along": "example('paper').estimate(along='educ')",
    "each": "example('paper').estimate(each='married')",
    "blocks": "kbal(F, d, kernel='linear', block_size=60)",
    "block_estimates": "example('blocks').estimate(contrast='ratio', adjust='age')",
    "block_regression": "example('blocks').wls()",
    "mediation": "kbal('re78 ~ treat | age', d, ridge=1).mediate('educ')",
    "proportion": "example('mediation').proportion",
    "mediator_confounding": "example('mediation').sensitivity()",
    "marginal": "kmsm('y ~ treated | risk', visits, unit='id', time='visit', "
    "baseline='age', model='cumulative(treated) + age')",
    "regimes": "example('marginal').means()",
}


@cache
def example(name):
    """Run the call of this name in `EVERY_KIND`, and return its result."""
    with (
        ignoring(DataWarning, match="Dropped|margins"),
        ignoring(InferenceWarning, match="benchmark|instrument"),
        ignoring(OverlapWarning, match="Poor overlap|extrapolated"),
    ):
        return eval(EVERY_KIND[name], vars(kbalstats) | NAMES | {"example": example})


def described(result):
    """Return the summary, estimates and weights of a result, as a list of strings."""
    if not hasattr(result, "summary"):
        return [result.as_csv()]
    shown = [str(result.summary())]
    shown += [repr(np.ravel(getattr(result, n, 0)).tolist()) for n in ("params", "bse")]
    # The saved descriptions of survival analyses do not include the weights.
    weights = 0 if hasattr(result, "curves") else getattr(result, "weights", 0)
    return [*shown, repr(np.round(np.ravel(weights), 12).tolist())]


if __name__ == "__main__":
    import cloudpickle

    with zipfile.ZipFile(
        SAVED / f"format_{storage.FORMAT}.zip", "x", zipfile.ZIP_LZMA
    ) as files:
        for name in EVERY_KIND:
            files.writestr(f"{name}.pickle", cloudpickle.dumps(example(name)))
        expected = {name: described(example(name)) for name in EVERY_KIND}
        files.writestr("expected.json", json.dumps(expected))
