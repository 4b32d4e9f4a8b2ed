"""Random formulas, grown from a grammar and then damaged. A long run: `python -m tests.fuzzing.formulas FIRST LAST`."""

import random
import re
import sys

import pyro_trafo as pt
from tests.fuzzing import outcomes
from tests.storage import zoo

ROWS, NEW = zoo.rows(40), zoo.rows(8, 1)
#: `<name>` stands for a choice from that rule. Semicolons part the choices, and a repeated one is more likely.
RULES = {
    "formula": "<response> ~ <part>;" * 4 + "<response> | <part> ~ <part>;<response> ~ <part> | <part>",
    "response": "y;"
    * 12
    + "count;grade;yes;<column>;I(<value>);Surv(time, event);Surv(<value>, <value>);Surv(entry, time, <value>);"
    "Interval(<value>, <value>);Surv(y, yes, type=<constant>)",
    "part": "<term>;" * 6 + "<term> <join> <part>;<term> + <part>;(<part>);(<part>)**<constant>;1;0",
    "join": "+;-;*;:;/;^;%in%",
    "term": "<column>;" * 3
    + "I(<value>);{<value>};<call>;<special>(<column>);<special>(<column>, <argument>);" * 2
    + "<special>(<value>, <column>, <option>);rwt(<term>, <term>);atplag(<constant>);atplag(1:<constant>)",
    "special": "s;te;ti;t2;lasso;grlasso;ridge;fac;offset;nn;deep;lag;C",
    "call": "<function>(<value>);<function>(<value>, <argument>);<function>(<column>, <option>, <option>)",
    "function": "log;sqrt;abs;round;C;center;scale;standardize;poly;bs;cr;cc;hashed;lag;Q;cube;np.where;np.power;"
    "np.clip;pow;max;sum;list;dict;str;range;len",
    "value": "<column>;"
    * 7
    + "<constant>;<call>;<value> <operator> <value>;(<value> <operator> <constant>);-<value>;<column>.<attribute>;"
    "<column>.<attribute>(<constant>);<column>[<constant>];[<value>, <value>]",
    "operator": "+;-;*;/;//;%;**;&;|;^;<<;<;==;!=;and;@;in",
    "attribute": "astype;fillna;isin;clip;round;isna;dt.month;str.upper;values;T",
    "argument": "<value>;<constant>;<option>;<option>",
    "option": "<keyword>=<constant>;" * 5 + "by=<column>;<keyword>=<value>;*<constant>;**<constant>",
    "keyword": "k;bs;df;by;la;period;hidden;dropout;degree;knots;levels;contrasts;raw;scale",
    "column": "x;z;w;g;id;" * 3 + "y;day;pair;gappy;image;grade;yes;a_tuple;absent;.;`größe $w$`",
    "constant": "1;2;3;4;0.5;"
    * 2
    + r"0;-1;1e308;1e999;1j;10**12;9**9**9;None;True;...;'a';'re';'cc';'ps';'';b'a';'`';'\x60';[];[1, 2];[[1]];"
    "(0, 1);{};{[]: 1};{1, 2};K;cuts;cube;np;np.nan;str;contr.sum;range(10**12);c(3, 4)",
}
NOISE = [*"()[]{}~|+-*:,.=`'\"\\#@%$ \n\t\0é\uff11\ud800", "_q_", "_qff_", "lambda", "(" * 60, "-" * 600, "+x" * 400]


def grown(generator, rule="formula", depth=0):
    # The first choices of each rule lead to no further nesting.
    text = generator.choice(RULES[rule].split(";")[: None if depth < 7 else 1])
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
