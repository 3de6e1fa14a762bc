"""The built-in models by name."""

# name: ("module:function" or a queueing network's file relative to this file, description)
BUILT_IN: dict[str, tuple[str, str]] = {
    "backbone": (
        "pdes.models.network.backbone:build",
        "Packets on a generated geographic network of routers",
    ),
    "torus": ("pdes.models.network.interconnect.torus:build", "Packets or flows on a torus"),
    "fat-tree": (
        "pdes.models.network.interconnect.fat_tree:build",
        "Packets or flows on a fat tree",
    ),
    "dragonfly": (
        "pdes.models.network.interconnect.dragonfly:build",
        "Packets or flows on a dragonfly",
    ),
    "jackson": ("pdes.models.queues:jackson", "An open Jackson network with uniform routing"),
    "mm1": ("pdes.models.queues:mm1", "The M/M/1 queue"),
    "phold": ("pdes.models.phold:build", "PHOLD, the standard benchmark of parallel simulators"),
    # Worked by hand
    "grocery": ("pdes.models.classroom.by_hand:grocery", "A grocery checkout, worked by hand"),
    "bank": ("pdes.models.classroom.by_hand:bank", "A bank teller, worked by hand"),
    "single-server-trace": (
        "pdes.models.classroom.by_hand:trace",
        "Four customers, worked by hand",
    ),
    # Classroom systems
    "single-server": ("classroom/single-server.toml", "One server, any distributions"),
    "extra-cashier": ("classroom/extra-cashier.toml", "A bank with one cashier or two"),
    "multi-server": ("classroom/multi-server.toml", "Rules for choosing an idle server"),
    "call-centre": ("classroom/call-centre.toml", "Three agents of different speeds"),
    "finite-population": ("classroom/finite-population.toml", "Users who think, submit and wait"),
    "tandem": ("pdes.models.classroom.tandem:build", "Stages in a row"),
    "tandem-blocking": ("classroom/tandem-blocking.toml", "A full stage blocks the one before"),
    "closed-network": ("classroom/closed-network.toml", "Customers circle among four servers"),
    "pancake-restaurant": ("classroom/pancake-restaurant.toml", "A day of tables and staff"),
    "canteen": ("classroom/canteen.toml", "Entrance, meal counters, cashiers and tables"),
    "inventory": ("pdes.models.classroom.inventory:build", "The cost of an (s, S) policy"),
    "timesharing": ("pdes.models.classroom.timesharing:build", "Users think, type and receive"),
    # The books' programs
    "ssq2": ("pdes.models.books.ssq2:build", "Leemis and Park: one server, as processes"),
    "ssq3": ("pdes.models.books.ssq3:build", "Leemis and Park: one server"),
    "sis3": ("pdes.models.books.sis:sis3", "Leemis and Park: inventory with delivery lag"),
    "sis4": ("pdes.models.books.sis:sis4", "Leemis and Park: inventory with compound demand"),
    "msq": ("pdes.models.books.msq:build", "Leemis and Park: several servers, one line"),
    "ttr": ("pdes.models.books.ttr:build", "Leemis and Park: think, type, receive"),
    "law-mm1": ("pdes.models.books.law_mm1:build", "Law: the single-server queue"),
    "law-inventory": ("pdes.models.books.law_inventory:build", "Law: nine inventory policies"),
}
