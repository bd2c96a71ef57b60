"""The order of sections, and of the fields that are read, in each revision of the RAW format."""

REVISIONS = range(29, 36)


def sections(revision: int) -> list[str]:
    """In the order of the file."""
    order = (
        ("bus", True),
        ("load", True),
        ("fixed shunt", revision >= 31),
        ("generator", True),
        ("branch", True),
        ("switching device", revision >= 34),
        ("transformer", True),
        ("area", True),
        ("two-terminal DC line", True),
        ("VSC DC line", True),
        ("switched shunt", revision < 31),
        ("impedance correction", True),
        ("multi-terminal DC line", True),
        ("multi-section line", True),
        ("zone", True),
        ("inter-area transfer", True),
        ("owner", True),
        ("FACTS device", True),
        ("switched shunt", revision >= 31),
        ("GNE device", revision >= 31),
        ("induction machine", revision >= 33),
        ("substation", revision >= 34),
    )
    return [section for section, is_present in order if is_present]


def fields(revision: int) -> dict[str, dict[str, int]]:
    """For each kind of record, the place of each field. A dot is a field that is not read."""

    def since(first: int, names: str, before: str = "") -> str:
        return names if revision >= first else before

    ratings = "RATE RATE2 RATE3" + " ." * (9 if revision >= 34 else 0)
    blocks = " ".join(f"{since(35, f'S{k}')} N{k} B{k}" for k in range(1, 9))
    owners = " ." * 8
    layouts = {
        "bus": f"I NAME BASKV IDE {since(31, 'AREA . . VM VA NVHI NVLO', 'GL BL AREA . VM VA')}",
        "load": f"I ID STATUS . . PL QL IP IQ YP YQ . . . {since(34, 'DGENP DGENQ DGENF')}",
        "fixed shunt": "I ID STATUS GL BL",
        "generator": f"I ID PG QG QT QB VS IREG {since(35, '.')} . . . . . . STATUS RMPCT PT PB "
        f"{since(35, '.')} {owners} {since(31, 'WMOD WPF')}",
        "branch": f"I J CKT R X B {since(34, 'NAME')} {ratings} GI BI GJ BJ STATUS",
        "switching device": f"I J CKT X {ratings} STATUS . . . NAME",
        "transformer": f"I J K CKT CW CZ CM MAG1 MAG2 . NAME STATUS {owners} . {since(34, 'ZCOD')}",
        "impedances": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR",
        "winding": f"WINDV NOMV ANG {ratings} COD . {since(35, '.')} RMA RMI . . NTP TAB",
        "two-terminal DC line": "LABEL MDC RDC SETVL VSCHD . RCOMP",
        "bridge": f"IP NB ANMX ANMN RC XC EBAS TR TAP . . . IC {since(35, '.')} IF IT . XCAP",
        "VSC DC line": "LABEL MDC RDC",
        "converter": "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX . MAXQ MINQ "
        f"REMOT {since(35, '.')} RMPCT",
        "impedance correction": "I",
        "multi-terminal DC line": "LABEL NCONV NDCBS NDCLN STATUS",
        "FACTS device": "LABEL I J MODE . . VSET SHMX . . . . . . RMPCT . . . . REMOT",
        "switched shunt": f"I {since(35, 'ID')} MODSW {since(32, '. STATUS')} . . . {since(35, '.')} "
        f"{since(30, '.')} . BINIT {blocks}",
        "induction machine": "I ID STATUS",
    }
    return {kind: {name: at for at, name in enumerate(names.split())} for kind, names in layouts.items()}
