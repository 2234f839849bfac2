"""Changes to the benchmark's workload that between them reach every solver and every family."""

KINDS = {
    "contract": {},
    "cutoff contract": {"policy": "cutoff_contract", "risk": "wsd", "bursty_df": 1.0},
    "closed form": {"scheduled_family": "exponential", "scheduled_scale": 8, "bursty_df": 2.0},
    "normal bursts": {"bursty_family": "normal", "bursty_mean": 30, "bursty_std": 8},
    "fixed margin": {
        "policy": "symmetric",
        "scheduled_family": "uniform",
        "scheduled_low": 10,
        "scheduled_high": 50,
        "bursty_family": "rayleigh",
        "bursty_users": 15,
        "bursty_power": 10,
        "bursty_noise": 1,
        "bursty_beta": 1,
    },
    "no sharing": {"policy": "no_sharing"},
    "price list": {"policy": "finite_menu", "items": 3},
}
