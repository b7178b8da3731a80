"""Published sMAPE scores, which the tables show beside the measured ones and mark as quoted.

Sources: the paper, the M4 organisers' table (methods 118 and 245), the N-BEATS repository, and
the GIFT-Eval results. A name that is also a measured row's becomes a column beside that row.
"""

_PAPER = "KNF in the paper"
_SMYL = "Smyl, M4 winner"
_MONTERO = "Montero-Manso, M4 runner-up"

QUOTED: dict[str, dict[str, float]] = {
    "m4-weekly": {_PAPER: 7.254, _SMYL: 7.817, _MONTERO: 7.625, "Chronos-2": 5.97},
    "m4-hourly": {_PAPER: 11.294, _SMYL: 9.328, _MONTERO: 11.506, "Chronos-2": 8.47},
    "m4-yearly": {
        _PAPER: 13.8, _SMYL: 13.176, _MONTERO: 13.528, "Chronos-2": 14.56,
        "N-BEATS ensemble": 12.92,
    },
    "m3-monthly": {"N-BEATS ensemble": 13.24},
    "components": {
        "Learned measurements": 14.175, "Predefined measurements": 9.122, "+ RevIN": 8.435,
        "+ global operator": 7.5, "+ feedback": 7.254,
    },
    "measurements": {
        "G and P1": 14.66, "P2": 14.56, "P3": 14.79, "P2+E1": 14.48, "P2+E2": 14.63,
        "P2+E3": 14.66, "P2+E1+S1": 14.35, "P2+E1+S2": 14.16, "P2+E1+S3": 14.01, "P2+E1+S4": 14.15,
    },
}  # fmt: skip
