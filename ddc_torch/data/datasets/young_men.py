"""The young men of Keane and Wolpin."""

import pandas as pd

from ddc_torch.data.datasets.originals import original, tidy_copy

_CHOICES = {1: "school", 2: "home", 3: "white", 4: "blue", 5: "military"}
_FIRST_AGE = 16


def careers() -> pd.DataFrame:
    """1,373 men of the NLSY79, from Keane and Wolpin (Journal of Political Economy, 1997).

    Returns:
        A row for each `person` and `age`, from 16. `choice` is "school", "home", "white", "blue"
        or "military", and `wage` is missing where none was seen. `school`, `white`, `blue` and
        `military` are the years completed before that choice. `ten_years` is 1 for a man who had
        ten or more years of school at 16.
    """
    if (frame := tidy_copy("careers.csv", "kw_97_data.csv")) is not None:
        return frame
    raw = pd.read_csv(original("kw_97_data.csv"))
    raw = raw[raw.Age >= _FIRST_AGE].reset_index(drop=True)
    person, choice = raw.groupby("Identifier").ngroup() + 1, raw.Choice.map(_CHOICES)
    frame = pd.DataFrame({"person": person, "age": raw.Age, "school": raw.Experience_School})
    for job in ("white", "blue", "military"):
        taken = (choice == job).astype("int64")
        frame[job] = taken.groupby(person).cumsum() - taken
    frame["ten_years"] = (frame.school.groupby(person).transform("first") >= 10).astype("int64")
    return frame.assign(choice=choice, wage=raw.Wage)
