"""A small RAW file, whose sections tests replace."""

SECTIONS = (
    "bus load shunt gen branch transformer area dc vsc correction multi_dc multi_section zone transfer owner "
    "facts switched gne machine"
)
PLAIN = {
    "bus": "1,'A/B, C',230,3,1,1,1,1.02,0,1.06,0.94\n2,'MILL',230\n3,'TOWN',66\n4,'SPARE',11,4",
    "load": "2,'1',1,1,1,40,10\n3,'1',1,1,1,30,8",
    "gen": "1,'G1',70,0,90,-90,1.02,0,100,0,1,0,0,1,1,100,200,10",
    "branch": "1,-2,'1',0.01,0.08,0.03,120",
    "transformer": "2,3,0,'1',1,1,1,0,0,2,'T1',1\n0.004,0.2\n1.05,0,30,50\n1",
}


def raw(**changes):
    """Revision 33. With no changes, the sections' first records are on lines 4, 9, 13, 15 and 17."""
    parts = PLAIN | changes
    records = [f"{parts[name]}\n0" if name in parts else "0" for name in SECTIONS.split()]
    return "\n".join(["0, 100.0, 33, 0, 1, 50.0 / a remark", "a title", "", *records, "Q\n"])
