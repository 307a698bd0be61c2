"""Rewrite the Python arguments in the library's messages as the command's options."""

import re


def as_flags(text: str) -> str:
    text = text.replace("fit_smdm, or ", "")
    text = re.sub(r'\b(missing|cov|method|scale|loss)="(\w+)"', r"--\1 \2", text)
    text = re.sub(r'\bscheme="(\w+)"', r"--bootstrap-scheme \1", text)
    text = text.replace("small_sample=True", "--small-sample").replace("breakdown=", "--breakdown ")
    text = text.replace('small_sample="effective"', "--small-sample=effective")
    text = text.replace("try efficiency=", "try --efficiency ").replace(
        "with groups=", "with --groups"
    )
    text = text.replace("Give spool=", "Give --spool").replace("spool must", "--spool must")
    return text.replace("Raise max_iter", "Raise --max-iter")
