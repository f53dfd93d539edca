"""Data sets for examples and tests. Each frame's `.attrs["source"]` says where it comes from."""

from importlib import resources

import pandas as pd

from jaxsurv.datasets._trial import pfs, trial

__all__ = ["mgus2", "pbc", "pbcseq", "pfs", "trial"]

_MAYO = (
    "Mayo Clinic trial in primary biliary cirrhosis, 1974-1984{visits}; Therneau and Grambsch (2000), Modeling "
    "Survival Data: Extending the Cox Model, Springer. Values as distributed with R's survival package 3.5-3."
)


def _read(name: str, source: str, sexes: tuple[str, str] = ("m", "f")) -> pd.DataFrame:
    with resources.files(__package__).joinpath(name).open("rb") as file:
        frame = pd.read_csv(file, dtype={"sex": pd.CategoricalDtype(list(sexes))})
    frame.attrs["source"] = source
    return frame


def mgus2() -> pd.DataFrame:
    """1,384 Mayo Clinic patients with monoclonal gammopathy of undetermined significance, with R's names and codes.

    Times are in months from diagnosis: `ptime` to a plasma cell malignancy (`pstat`), and `futime` to death (`death`).
    Two columns are added for competing risks. `time` runs to the first of those, and `cause` is 0 (censored),
    1 (malignancy) or 2 (death without it). `hgb`, `creat` and `mspike` have missing values.

    Source: Kyle, Therneau, Rajkumar, Offord, Larson, Plevak and Melton (2002), *New England Journal of Medicine*
    346:564-569, by way of Terry Therneau's R package `survival`, which rounds ages and times.

    Returns:
        A new frame, with a row for each patient.

    Example:
        >>> import jaxsurv as js
        >>> js.datasets.mgus2()["cause"].value_counts().to_dict()
        {2: 860, 0: 409, 1: 115}
    """
    source = (
        "Mayo Clinic cohort with monoclonal gammopathy, courtesy of Robert Kyle; Kyle et al. (2002), New England "
        "Journal of Medicine 346:564. Values as distributed with R's survival package 3.5-3."
    )
    frame = _read("mgus2.csv", source, ("F", "M"))
    progressed = frame["pstat"] == 1
    frame["time"] = frame["ptime"].where(progressed, frame["futime"])
    frame["cause"] = frame["pstat"].where(progressed, 2 * frame["death"])
    return frame


def pbc() -> pd.DataFrame:
    """The 312 randomised patients of the Mayo Clinic trial in primary biliary cirrhosis, with R's names and codes.

    `time` is in days. `status` is 0 (censored), 1 (liver transplant) or 2 (death). `trt` is 1 (D-penicillamine) or
    2 (placebo). As in R, the first level of `sex` is "m".

    Source: Therneau and Grambsch (2000), *Modeling Survival Data: Extending the Cox Model*, by way of Terry Therneau's
    R package `survival`.

    Returns:
        A new frame, with a row for each patient.

    Example:
        >>> import jaxsurv as js
        >>> js.datasets.pbc()["status"].value_counts().to_dict()
        {0: 168, 2: 125, 1: 19}
    """
    return _read("pbc.csv", _MAYO.format(visits=""))


def pbcseq() -> pd.DataFrame:
    """The 1,945 visits of the same patients, a row for each, on `day` after enrolment.

    Follow-up (`futime`, `status`) is longer than in `pbc()`, and `trt` is 1 (D-penicillamine) or 0 (placebo).

    Source: Murtaugh, Dickson, Van Dam, Malinchoc, Grambsch, Langworthy and Gips (1994), *Hepatology* 20:126-134, by
    way of Terry Therneau's R package `survival`.

    Returns:
        A new frame, with a row for each visit.

    Example:
        >>> import jaxsurv as js
        >>> js.datasets.pbcseq()["id"].nunique()
        312
    """
    return _read("pbcseq.csv", _MAYO.format(visits=", with the visits of Murtaugh et al. (1994), Hepatology 20:126"))
