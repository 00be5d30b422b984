"""Small simulated tables with the columns of the public files that the guides read."""

import numpy as np
import pandas as pd


def drawn(rng, n_rows, **levels):
    return pd.DataFrame({name: rng.choice(own, n_rows) for name, own in levels.items()})


def flags(*names):
    return dict.fromkeys(names, (0, 1))


def hillstrom(rng):
    table = drawn(
        rng,
        900,
        recency=range(1, 13),
        **flags("mens", "womens", "newbie"),
        zip_code=("Rural", "Surburban", "Urban"),
        channel=("Phone", "Web", "Multichannel"),
        segment=("No E-Mail", "Mens E-Mail", "Womens E-Mail"),
    )
    chance = 0.1 + 0.2 * table.womens * (table.segment == "Womens E-Mail")
    return table.assign(history=rng.lognormal(5, 1, len(table)), visit=rng.binomial(1, chance))


def pension(rng):
    table = drawn(rng, 200, age=range(25, 65), educ=range(8, 19), fsize=range(1, 7))
    table = table.join(drawn(rng, 200, **flags("e401", "marr", "twoearn", "db", "pira", "hown")))
    income = rng.lognormal(10, 0.5, 200)
    return table.assign(inc=income, net_tfa=rng.normal(income / 2 + 8000 * table.e401, 20_000))


def cookie_cats(rng):
    returned = dict.fromkeys(("retention_1", "retention_7"), (False, True))
    return drawn(rng, 300, version=("gate_30", "gate_40"), sum_gamerounds=range(99), **returned)


def oregon(rng):
    people = drawn(rng, 240, age_inp=range(19, 65), **flags("dep_dx_pre_lottery"))
    households = drawn(rng, 200, numhh_list=(1, 2), **flags("treatment"))
    table = people.assign(household_id=np.arange(240) % 200).join(households, on="household_id")
    return table.assign(
        weight_total_inp=rng.uniform(1, 3, 240), doc_num_mod_inp=rng.poisson(5 + table.treatment)
    )


def job_corps(rng):
    table = drawn(rng, 200, age=range(16, 25), d=range(40, 3000), **flags("female"))
    return table.assign(y=rng.normal(5 * np.log(table.d), 20))


def satellite(rng):
    lon, lat = rng.uniform((-96, 34), (-91, 37), (300, 2)).T
    temp = rng.normal(45 + np.sin(lon) + lat / 3, 0.3)
    return pd.DataFrame({"lon": lon, "lat": lat, "temp": temp, "is_test": np.arange(300) % 2})


def eligibility(rng):
    table = drawn(rng, 200, inc=range(10, 99), age=range(25, 65), fsize=range(1, 7))
    table = table.join(drawn(rng, 200, **flags("marr", "e401k")))
    takes_part = table.e401k * rng.binomial(1, 0.7, 200)
    return table.assign(p401k=takes_part, nettfa=rng.normal(table.inc / 2 + 10 * takes_part, 10))


def breast_cancer(rng):
    measured = dict.fromkeys(("age", "size", "nodes", "pgr", "er"), range(1, 80))
    table = drawn(rng, 200, grade=(1, 2, 3), **measured, **flags("meno", "hormon"))
    event, loss = rng.exponential(2000 + 800 * table.hormon), rng.uniform(500, 3000, 200)
    return table.assign(rfstime=np.minimum(event, loss), status=1 * (event < loss))


def minimum_wage(rng):
    counties = drawn(rng, 60, lpop=np.linspace(1, 6), **{"first.treat": (0, 2004, 2006, 2007)})
    years = pd.DataFrame({"year": range(2003, 2008)})
    table = counties.reset_index(names="countyreal").merge(years, how="cross")
    raised = table["first.treat"].between(1, table.year)
    return table.assign(lemp=rng.normal(table.lpop - 0.05 * raised, 0.1))


STAND_INS = {
    "hillstrom.csv": hillstrom,
    "pension_401k.csv": pension,
    "cookie_cats.parquet": cookie_cats,
    "iv_oregon.parquet": oregon,
    "job_corps.csv": job_corps,
    "heaton_satellite.parquet": satellite,
    "iv_401k.parquet": eligibility,
    "surv_gbsg.parquet": breast_cancer,
    "did_mpdta.parquet": minimum_wage,
}


def write_those_named_in(program):
    """Put the stand-ins for a program's files into the working folder."""
    for name, simulate in STAND_INS.items():
        if name in program:
            table = simulate(np.random.default_rng(0))
            (table.to_csv if name.endswith(".csv") else table.to_parquet)(name, index=False)
