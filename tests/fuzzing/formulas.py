"""Random formulas, grown from a grammar and then damaged. A long run: `python -m tests.fuzzing.formulas FIRST LAST`."""

import random
import re
import sys

import pyro_trafo as pt
from tests.fuzzing import outcomes
from tests.storage import zoo

ROWS, NEW = zoo.rows(40), zoo.rows(8, 1)
#: `<name>` stands for a choice from that rule.
GRAMMAR = {
    "formula": ["<response> ~ <part>"] * 4 + ["<response> | <part> ~ <part>", "<response> ~ <part> | <part>"],
    "response": ["y"] * 8
    + ["count", "grade", "yes", "<column>", "I(<value>)", "Surv(time, event)", "Surv(<value>, <value>)"]
    + ["Surv(entry, time, <value>)", "Interval(<value>, <value>)", "Surv(y, yes, type=<constant>)"],
    "part": ["<term>"] * 6 + ["<term> <join> <part>", "<term> + <part>", "(<part>)", "(<part>)**<constant>", "1", "0"],
    "join": list("+-*:/^") + [" %in% "],
    "term": ["<column>"] * 4
    + ["I(<value>)", "{<value>}", "<call>", "<special>(<column>)", "<special>(<value>, <argument>)"] * 2
    + ["<special>(<column>, <column>, <option>)", "rwt(<term>, <term>)", "atplag(<constant>)", "atplag(1:<constant>)"],
    "special": "s te ti t2 lasso grlasso ridge fac offset nn hinge deep lag C".split(),
    "call": ["<function>(<value>)", "<function>(<value>, <argument>)", "<function>(<column>, <option>, <option>)"],
    "function": "log sqrt abs round C center scale standardize poly bs cr cc hashed lag Q cube np.where np.power "
    "np.clip pow max sum list dict str range len".split(),
    "value": ["<column>"] * 7
    + ["<constant>", "<call>", "<value> <operator> <value>", "(<value> <operator> <constant>)", "-<value>"]
    + ["<column>.<attribute>", "<column>.<attribute>(<constant>)", "<column>[<constant>]", "[<value>, <value>]"],
    "operator": "+ - * / // % ** & | ^ < == != and @ in".split(),
    "attribute": "astype fillna isin clip round isna dt.month str.upper values T".split(),
    "argument": ["<value>", "<constant>", "<option>", "<option>"],
    "option": ["<keyword>=<constant>"] * 5 + ["by=<column>", "<keyword>=<value>", "*<constant>", "**<constant>"],
    "keyword": "k bs df by la period hidden dropout share degree knots levels contrasts raw scale".split(),
    "column": ["x", "z", "w", "g", "id"] * 3 + "y day pair gappy image grade yes a_tuple absent . `größe $w$`".split(" ", 10),
    "constant": ["1", "2", "3", "4", "0.5"] * 2
    + "0 -1 1e308 1e999 1j 10**12 9**9**9 None True ... 'a' 're' 'cc' 'ps' '' b'a' '`' '\\x60' [] [1,2] [[1]] (0,1) {}"
    " {[]:1} {1,2} K cuts cube np np.nan str contr.sum range(10**12) c(3,4)".split(),
}
NOISE = [*"()[]{}~|+-*:,.=`'\"\\#@%$ \n\t\0é１\ud800", "_q_", "_qff_", "lambda", "(" * 60, "-" * 3000, "+x" * 700, ".T" * 2000]


def grown(generator, rule="formula", depth=0):
    # The first choices of each rule lead to no further nesting.
    text = generator.choice(GRAMMAR[rule][: None if depth < 7 else 1])
    return re.sub(r"<(\w+)>", lambda match: grown(generator, match[1], depth + 1), text)


def formula_of(seed):
    generator = random.Random(seed)
    formula = grown(generator)
    while generator.random() < 0.25:
        start = generator.randrange(len(formula) + 1)
        formula = formula[:start] + generator.choice(NOISE) + formula[start + generator.randrange(3) :]
    return formula


def trial(seed):
    formula = formula_of(seed)

    def use():
        model = pt.TransformationModel(formula, ROWS, **zoo.OWN)
        repr(model)
        # Fitting takes far longer than reading, so only some are fitted.
        if seed % 8 == 0:
            model.fit(epochs=1).predict(NEW, "cdf")

    try:
        return outcomes.works(use)
    except BaseException as error:
        error.add_note(f"formula: {formula[:200]!a}")
        raise


if __name__ == "__main__":
    outcomes.campaign(trial, range(int(sys.argv[1]), int(sys.argv[2])))
