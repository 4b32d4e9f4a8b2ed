"""Default CoxphNN fits of real survival tables, beside Cox's partial likelihood and the Kaplan-Meier estimate.

python -m tests.studies.baseline.survival [BASIS]
"""

import sys

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import pyro_trafo as pt

from .tables import load, noting_warnings, print_warnings

#: The table, the time, the condition for an event, the covariates, and any time of entry.
TABLES = [
    ("survival/cancer", "time", "status == 2", "age sex"),
    ("survival/veteran", "time", "status == 1", "trt karno age"),
    ("survival/gbsg", "rfstime", "status == 1", "age nodes hormon grade"),
    ("survival/rotterdam", "dtime", "death == 1", "age nodes hormon"),
    ("survival/colon", "time", "status == 1", "age sex obstruct node4"),
    ("survival/pbc", "time", "status == 2", "age bili albumin"),
    ("survival/flchain", "futime", "death == 1", "age kappa"),
    ("survival/mgus2", "futime", "death == 1", "age hgb"),
    ("survival/mgus", "futime", "death == 1", "age hgb"),
    ("survival/myeloid", "futime", "death == 1", "trt sex"),
    ("survival/nafld1", "futime", "status == 1", "age male"),
    ("survival/nwtco", "edrel", "rel == 1", "histol stage age"),
    ("survival/kidney", "time", "status == 1", "age sex"),
    ("survival/ovarian", "futime", "fustat == 1", "age rx"),
    ("survival/retinopathy", "futime", "status == 1", "trt risk"),
    ("survival/stanford2", "time", "status == 1", "age"),
    ("survival/transplant", "futime", "event == 'ltx'", "age year"),
    ("survival/udca1", "futime", "status == 1", "trt bili"),
    ("survival/heart", "stop", "event == 1", "age surgery transplant", "start"),
    ("survival/cgd", "tstop", "status == 1", "treat age", "tstart"),
    ("MASS/Melanoma", "time", "status == 1", "sex thickness ulcer"),
    ("MASS/gehan", "time", "cens == 1", "treat"),
    ("carData/Rossi", "week", "arrest == 1", "fin age prio"),
    ("KMsurv/bfeed", "duration", "delta == 1", "smoke poverty yschool"),
    ("KMsurv/bmt", "t2", "d3 == 1", "z1 z8"),
    ("KMsurv/burn", "T3", "D3 == 1", "Z1 Z4"),
    ("KMsurv/channing", "age", "death == 1", "gender", "ageentry"),
    ("KMsurv/kidtran", "time", "delta == 1", "gender age"),
    ("KMsurv/larynx", "time", "delta == 1", "stage age"),
    ("KMsurv/pneumon", "chldage", "hospital == 1", "mthage smoke"),
    ("KMsurv/std", "time", "rinfct == 1", "age yschool"),
    ("KMsurv/tongue", "time", "delta == 1", "type"),
    ("Ecdat/UnempDur", "spell", "censor1 == 1", "age ui logwage"),
    ("wooldridge/recid", "durat", "cens == 0", "priors alcohol age"),
    ("asaur/pharmacoSmoking", "ttr", "relapse == 1", "grp age"),
    ("asaur/prostateSurvival", "survTime", "status == 1", "grade"),
]


def compared(name, time, event, covariates, entry=None, *, basis):
    if (data := load(*name.split("/"))) is None:
        return None
    covariates = covariates.split()
    rows = data[covariates].assign(t=data[time], e=data.eval(event), start=data[entry] if entry else -1.0)
    rows = rows.dropna().query("start < t")
    design = pd.get_dummies(rows[covariates], drop_first=True).astype(float)
    design = ((design - design.mean()) / design.std()).set_axis([f"x{j}" for j in range(design.shape[1])], axis=1)
    rows, response = rows[["t", "e", "start"]].join(design), "Surv(start, t, e)" if entry else "Surv(t, e)"
    model = pt.CoxphNN(f"{response} ~ {' + '.join(design)}", rows, basis=basis).fit()
    # The peer counts a row as at risk at its time of entry.
    start = rows.start + 1e-6 if entry else None
    cox = PHReg(rows.t, design, rows.e, entry=start, ties="efron").fit(method="bfgs", gtol=1e-6, disp=False)
    curve = SurvfuncRight(rows.t, rows.e, entry=start)
    # Both are conditional on surviving until a tenth of the rows has entered.
    first = rows.start.quantile(0.1) if entry else None
    is_later = curve.surv_times > (first if entry else -1)
    expected = curve.surv_prob[is_later] / np.r_[1.0, curve.surv_prob][(~is_later).sum()]
    marginal = pt.CoxphNN(f"{response} ~ 1", rows, basis=basis).fit()
    survival = marginal.predict(rows[:1], "survival", q=curve.surv_times[is_later], entry=first).to_numpy()[0]
    gaps = np.abs(survival - expected)[curve.n_risk[is_later] >= 20]
    distance = np.abs((model.coef().to_numpy() - cox.params) / cox.bse).max()
    return name, len(rows), isinstance(model.basis, pt.SplineBasis), distance, gaps.max()


def run(basis=None):
    results, seen = [], []
    for table in TABLES:
        with noting_warnings(table[0], seen):
            results.append(compared(*table, basis=basis))
    results = pd.DataFrame(filter(None, results), columns=["table", "rows", "spline", "coef_in_se", "survival_gap"])
    print(results.round(3).to_string(), results.iloc[:, 3:].describe().round(3), sep="\n")
    print_warnings(list(dict.fromkeys(seen)))


if __name__ == "__main__":
    run(*sys.argv[1:])
