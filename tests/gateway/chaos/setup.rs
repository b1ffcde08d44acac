//! The set-ups of the fault run, and the faults that each one meets.

use Fault::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    Sentinel,
    /// Sentinel with `wait_for_replicas = 1`.
    Confirmed,
    Cluster,
    /// One Redis that withholds client tracking.
    Fallback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    GatewayKilled,
    LinkCut,
    LinkSilent,
    PrimaryPaused,
    PrimaryRestarted,
    PrimaryKilled,
    PrimaryFrozen,
    ReplicaBehindAtFailover,
    ReplicaMissing,
    /// Every gateway still reaches the primary.
    PrimaryInMinority,
    /// One gateway reaches only the primary and the sentinel that are cut off.
    GatewayInMinority,
    DataLost,
}

impl Setup {
    pub fn fails_over(self, fault: Fault) -> bool {
        matches!(fault, PrimaryKilled | PrimaryFrozen | ReplicaBehindAtFailover | GatewayInMinority)
            || (fault == PrimaryInMinority && self != Self::Cluster)
    }

    /// The faults of the short round, and those that a longer run adds.
    pub fn faults(self) -> (&'static [Fault], &'static [Fault]) {
        match self {
            Self::Sentinel => (
                &[
                    GatewayKilled,
                    LinkCut,
                    PrimaryPaused,
                    PrimaryKilled,
                    LinkSilent,
                    PrimaryRestarted,
                    ReplicaBehindAtFailover,
                    PrimaryFrozen,
                    GatewayInMinority,
                ],
                &[DataLost, PrimaryInMinority, ReplicaMissing],
            ),
            Self::Confirmed => (
                &[ReplicaMissing, PrimaryInMinority],
                &[
                    DataLost,
                    ReplicaBehindAtFailover,
                    GatewayInMinority,
                    GatewayKilled,
                    PrimaryKilled,
                    LinkCut,
                    PrimaryFrozen,
                    PrimaryPaused,
                    LinkSilent,
                    PrimaryRestarted,
                ],
            ),
            // A cluster announces its own addresses, so no link can stand between it and a gateway.
            Self::Cluster => (
                &[PrimaryKilled, DataLost],
                &[
                    PrimaryInMinority,
                    GatewayKilled,
                    PrimaryFrozen,
                    PrimaryPaused,
                    ReplicaBehindAtFailover,
                    PrimaryRestarted,
                ],
            ),
            Self::Fallback => (&[LinkSilent, DataLost], &[GatewayKilled, PrimaryPaused, LinkCut, PrimaryRestarted]),
        }
    }
}
