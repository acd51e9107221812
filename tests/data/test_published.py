import pandas as pd

from irtsae.data.published import paper_simulation, pisa2015


def test_shipped_tables_are_the_papers(shared):
    paper = shared.parent / "paper"
    assert pisa2015().drop(columns="se").equals(pd.read_csv(paper / "pisa2015_math.csv"))
    assert paper_simulation().equals(pd.read_csv(paper / "simulation_tables.csv"))


def test_standard_errors_square_to_the_printed_variances():
    table = pisa2015()
    assert table["country"].nunique() == 55
    assert ((table["se"] ** 2 - table["variance"]).abs() < 0.00501).all()


def test_the_composite_wins_one_of_the_81_cells():
    table = paper_simulation()
    won = table[table["eerp_composite"] < table["eerp_eblup"]]
    assert len(table) == 81
    assert won.iloc[:, :4].to_numpy().tolist() == [[10, "low", 30, 20]]
