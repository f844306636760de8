"""Payoff tables as textbooks print them and as programs export them."""

import json

import numpy as np
import pandas as pd
import pytest

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import read_payoffs

MATRIX = [[5, -1, 3], [2, 7, 4]]
ROWS, COLUMNS = ("up", "down"), ("a", "b", "c")
FRAME = pd.DataFrame(MATRIX, ROWS, COLUMNS)
LONG = FRAME.stack().rename_axis(["row", "col"]).rename("payoff").reset_index()


@pytest.mark.parametrize(
    "text",
    [
        ',a,b,c\nup,"(5,3)","(-1,9)","(3,5)"\ndown,"(2,6)","(7,1)","(4,4)"',
        ",a,b,c\nup,(5, 3),(-1, 9),(3, 5)\ndown,(2, 6),(7, 1),(4, 4)",
        "     a        b        c\nup   (5, 3)  (-1, 9)  (3, 5)\ndown (2, 6)  (7, 1)  (4, 4)",
        "(5,3);(-1,9);(3,5)\n(2,6);(7,1);(4,4)",
        "[5,-5] [-1,1] [3,-3]\n[2,-2] [7,-7] [4,-4]",
        "5,-5 -1,1 3,-3\n2,-2 7,-7 4,-4",
        "\ta\tb\tc\nup\t5, −5\t−1, 1\t3, −3\ndown\t2, −2\t7, −7\t4, −4",
        '"5;1/2","-1;6.5","3;2.5"\n"2;3.5","7;-1.5","4;1.5"',
    ],
)
def test_pairs_give_the_row_players_payoffs(write, text):
    found = read_payoffs(write(text))
    assert found.team1.tolist() == MATRIX
    assert "both players' payoffs" in found.readings[1]


@pytest.mark.parametrize(
    "text", ["(3,3) (0,5)\n(5,0) (1,1)", "(3,3);(0,5)\n(5,0);(1,1)", "-1,-1 -3,0\n0,-3 -2,-2"]
)
def test_pairs_must_be_constant_sum(write, text):
    with pytest.raises(InputError, match="not constant-sum"):
        read_payoffs(write(text))


def test_pairs_are_not_fractions(write):
    with pytest.raises(InputError, match="a fraction, or two payoffs"):
        read_payoffs(write("6/4 2/8\n3/7 5/5"))
    assert read_payoffs(write("1/4 1/2\n3/4 1/8")).team1.tolist() == [[0.25, 0.5], [0.75, 0.125]]


def test_pairs_are_not_thousands(write):
    assert read_payoffs(write("(600,400);(200,800)")).team1.tolist() == [[600, 200]]


def test_the_decimal_option_tells_pairs_from_decimal_commas(write):
    path = write("3,1 0,4\n2,2 1,3")
    with pytest.raises(InputError, match="`decimal` option"):
        read_payoffs(path)
    assert read_payoffs(path, decimal="point").team1.tolist() == [[3, 0], [2, 1]]
    assert read_payoffs(path, decimal="comma").team1.tolist() == [[3.1, 0.4], [2.2, 1.3]]
    with pytest.warns(DmdWarning, match="pair of payoffs.*`decimal` option"):
        read_payoffs(write("3,3 0,5\n5,0 1,1"))


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("1,5;2,5\n0,5;7,5", [[1.5, 2.5], [0.5, 7.5]]),
        ("(1,50);(2,50)\n(0,50);(7,50)", [[-1.5, -2.5], [-0.5, -7.5]]),
        ('"(1,200.5)","(2,000.5)"', [[-1200.5, -2000.5]]),
        (',"(2,0)","(1,1)"\n"(3,0)",1,0\n"(2,1)",2,5', [[1, 0], [2, 5]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("0,1,2\n1,0,1\n2,1,0", [[0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        ("1,2,3\n4,5,6\n7,8,9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("Attack,Defend\n0,1\n1,0", [[0, 1], [1, 0]]),
        ("B1,B2,B3\n1,5,2\n2,3,6", [[1, 5, 2], [2, 3, 6]]),
        ("Player A,Player B\n3,5\n4,1", [[3, 5], [4, 1]]),
        (",Share,Keep\nShare,1,0\nKeep,2,3\nLeave,0,1", [[1, 0], [2, 3], [0, 1]]),
        (",Min,Mid,Max\nup,1,2,0\ndown,4,3,9", [[1, 2, 0], [4, 3, 9]]),
    ],
)
def test_tables_that_only_resemble_a_trap_read_quietly(write, text, matrix):
    assert read_payoffs(write(text)).team1.tolist() == matrix


@pytest.mark.parametrize(
    "text",
    [
        LONG.to_csv(index=False),
        LONG.to_csv(),
        LONG.to_csv(index=False, header=False),
        LONG[["payoff", "col", "row"]].to_csv(index=False),
        LONG.set_axis(["Attacker", "Defender", "Damage"], axis=1).to_csv(index=False, sep=";"),
        LONG.assign(payoff2=1 - LONG.payoff).to_csv(index=False),
        LONG.to_json(orient="records"),
        "i j value\n1 1 5\n2 1 2\n1 2 -1\n2 2 7\n1 3 3\n2 3 4",
    ],
)
def test_long_tables(write, text):
    assert read_payoffs(write(text)).team1.tolist() == MATRIX


def test_a_long_table_may_have_a_matrix_for_each_agent():
    both = pd.concat([LONG.assign(agent=0), LONG.assign(agent=1, payoff=3 * LONG.payoff)])
    assert read_payoffs(both).team1.tolist() == [MATRIX, (3 * FRAME).values.tolist()]


def test_a_long_table_lists_each_pair_once():
    with pytest.raises(InputError, match="no row gives the payoff of 'down', 'c'"):
        read_payoffs(LONG[:-1])
    with pytest.raises(InputError, match="'up', 'a' is listed twice"):
        read_payoffs(pd.concat([LONG, LONG[:1]]))


@pytest.mark.parametrize(
    "text",
    [
        "Player 1,a,b,c\n1,5,-1,3\n2,2,7,4",
        "Row player,1,2,3\nup,5,-1,3\ndown,2,7,4",
        "Bid,1,2,3\n1,5,-1,3\n2,2,7,4",
    ],
)
def test_numbers_that_are_plainly_labels(write, text):
    assert read_payoffs(write(text)).team1.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1,2\n5,-1,3\n2,7,4", {"header": True}),
        ("Alice,L,M,R\n1,5,-1,3\n2,2,7,4", {"labels": True}),
        ("Bid,S1,S2,S3\n10,5,-1,3\n25,2,7,4", {"labels": True}),
        ("1,1,5\n1,2,-1\n1,3,3\n2,1,2\n2,2,7\n2,3,4", {"labels": 2}),
    ],
)
def test_a_warning_names_the_option_that_settles_it(write, text, options):
    with pytest.warns(DmdWarning, match=f"`{next(iter(options))}`"):
        read_payoffs(write(text))
    assert read_payoffs(write(text), **options).team1.tolist() == MATRIX
    plain = {"header": text[0].isalpha(), "labels": False}
    assert read_payoffs(write(text), **plain).team1.size > 6


def test_options_make_any_numbers_labels(write):
    found = read_payoffs(write("0,30,10,20\n9,5,-1,3\n8,2,7,4"), header=True, labels=True)
    assert (found.team1.tolist(), found.row_names) == (MATRIX, ("9", "8"))


@pytest.mark.parametrize(
    "text",
    [
        "2 3\n5 -1 3\n2 7 4",
        ",a,b,c,Row minimum\nup,5,-1,3,-1\ndown,2,7,4,2\nCol max,5,7,4,",
        ",a,b,c,min,max\nup,5,-1,3,-1,5\ndown,2,7,4,2,7",
        ",a,b,c,All\nup,5,-1,3,2.333\ndown,2,7,4,4.333\nAll,3.5,3,3.5,3.333",
        ",a,b,c\nup,5,-1,3\ndown,2,7,4\nTotal,7,6,7",
        "Ann\n,a,b,c\nup,5,-1,3\ndown,2,7,4\n\nBob\n,a,b,c\nup,-5,1,-3\ndown,-2,-7,-4",
    ],
)
def test_sizes_margins_and_second_tables_are_left_out_aloud(write, text):
    with pytest.warns(DmdWarning):
        assert read_payoffs(write(text)).team1.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 2\n5 2\n-1 7\n3 4", "the table's size"),
        ("0,10,20\n10,3,-1\n20,-2,4", "repeats the first column"),
        ("0,5,2\n1,-1,7\n2,3,4\n3,8,1", "first column, which counts"),
        (",a,b,Worst outcome\nup,3,-1,-1\ndown,-2,4,-2", "least of the others"),
        (",L,L,R,R\nU,6,4,2,8\nD,3,7,5,5", "each name heads two columns"),
        ("5,-1,3\n2,7,5\n7,6,8", "sum of the others"),
        ("5 -1 3\n2 7 4\n\n-5 1 -3\n-2 -7 -4", "two blocks"),
    ],
)
def test_doubtful_numbers_are_flagged(write, text, message):
    with pytest.warns(DmdWarning, match=message):
        read_payoffs(write(text))


def test_both_players_matrices_are_not_agents():
    a = np.array([[3.0, -1], [-2, 4]])
    for stack in ([a, -a], [a, 10 - a], [a, -a.T], np.stack([MATRIX, -FRAME], -1)):
        with pytest.warns(DmdWarning, match="both players'"):
            dmd.games.matrix(stack)
    for first, second in ((a, -a), ([a, 2 * a], [-a, -2 * a])):
        with pytest.raises(InputError, match="both players'"):
            dmd.games.matrix(first, second)
    pennies = np.array([[1, -1], [-1, 1]])
    skew = [[0, 1], [-1, 0]]
    for agents in ([pennies, 2 * pennies], [skew, skew], [a, a]):
        assert dmd.games.matrix(agents, agents).agents == (2, 2)


@pytest.mark.parametrize(
    "data",
    [
        MATRIX,
        {"title": "small", "payoffs": MATRIX, "rows": ROWS, "columns": COLUMNS},
        [["", *COLUMNS], ["up", 5, -1, 3], ["down", 2, 7, 4]],
        FRAME.to_dict("split"),
        FRAME.to_dict("records"),
    ],
)
def test_json(write, data):
    assert read_payoffs(write(json.dumps(data, indent=1), "game.json")).team1.tolist() == MATRIX


def test_json_that_leaves_the_orientation_open(write):
    with pytest.warns(DmdWarning, match="outer keys"):
        assert read_payoffs(write(FRAME.to_json(), "game.json")).team1.tolist() == MATRIX
    found = read_payoffs(write(json.dumps({"team1": [MATRIX] * 3, "team2": MATRIX}), "game.json"))
    assert (found.team1.shape, found.team2.tolist()) == ((3, 2, 3), [MATRIX])


def test_the_game_says_what_was_read(write):
    assert dmd.io.load_matrix(write(FRAME.to_csv(sep=";").replace("7", "7,5"))).readings == (
        "input.csv: 2 x 3 payoffs from -1 to 7.5; rows 'up', 'down'; columns 'a', 'b', 'c'.",
        "input.csv: line 1 is the header; the first column names the rows; decimal commas.",
    )


@pytest.mark.parametrize(
    "text", ["1,2\n5,2\n-1,7\n3,4", "1,2,3\n5,-1,3\n2,7,4", "1,5,-1,3\n2,2,7,4"]
)
def test_strategies_numbered_from_one_are_flagged(write, text):
    with pytest.warns(DmdWarning, match="counts upwards.*`header` and `labels`"):
        read_payoffs(write(text))


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c,Prob.\nup,5,-1,3,5/11\ndown,2,7,4,6/11",
        ",Optimal mix,a,b,c\nup,45%,5,-1,3\ndown,55%,2,7,4",
        ",a,b,c,p*\nup,5,-1,3,0.45\ndown,2,7,4,0.55\nq*,0.73,0.27,0,3.36",
        ",a,b,c,Row min\nup,5,-1,3,-1\ndown,2,7,4,2\nProbability,0.33,0.33,0.33,",
        ",a,b,c,Expected payoff\nup,5,-1,3,3.36\ndown,2,7,4,3.36",
        ",a,b,c,Why\nup,5,-1,3,\ndown,2,7,4,safe since 2019",
        "5,-1,3,bold\n2,7,4,safe",
    ],
)
def test_a_solution_or_text_beside_the_payoffs_is_left_out_aloud(write, text):
    with pytest.warns(DmdWarning, match="left out"):
        assert read_payoffs(write(text)).team1.tolist() == MATRIX


def test_a_last_column_that_sums_to_one_is_flagged(write):
    with pytest.warns(DmdWarning, match="'Anteil' may be part of a solution"):
        read_payoffs(write(",a,b,Anteil\nup,5,-1,0.25\ndown,2,7,0.75"))


@pytest.mark.parametrize("frame", [FRAME, LONG])
def test_a_column_of_notes(frame):
    notes = ["see page 3", *[None] * (len(frame) - 1)]
    assert read_payoffs(frame.assign(Notes=notes, Comment=None)).team1.tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    ["５,－１,３\n2,7,4", "５，－１，３\n２，７．０，４", "٥ -١ ٣\n٢ ٧ ٤", "５,-1,3\n２,7,4"],
)
def test_digits_of_other_scripts(write, text):
    assert read_payoffs(write(text)).team1.tolist() == MATRIX
