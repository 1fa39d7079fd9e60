//! The text of each problem. docs/monitoring.md lists their kinds.

use super::dialect::Dialect;
use crate::{
    protocol::{
        CertificateFault, Holder, MIN_MTU, OrderWait, Participants, Problem, PublishingWait, Symptom,
        VoterFault, VoterWait, names,
    },
    wire,
};

const WITHOUT_DISK: &str = "gossip goes on, but confirmations fail unless most disks of the cluster work";

impl Symptom {
    pub fn to_problem(&self, dialect: &Dialect) -> Problem {
        Problem { kind: self.kind().label().into(), text: self.word(dialect) }
    }

    fn word(&self, dialect: &Dialect) -> String {
        let Dialect {
            advertise, bind, data_dir, join, mtu, retain, retain_bytes, retain_disk, tls_cert, ..
        } = dialect;
        let too_many = |whom| {
            format!(
                "there are too many {whom}, so new ones are ignored; look for nodes that restart in a loop, or lower {retain}"
            )
        };
        match self {
            Self::VotersDown { missing, is_majority_up } => voters_down(missing, *is_majority_up, dialect),
            Self::VoterSilent { name, addr } => {
                format!(
                    "the voter {name} at {addr} is up, but does not answer this one; check the network between them"
                )
            }
            Self::OtherVoter { name, addr, fault } => {
                fault.word(&format!("the voter {name} at {addr}"), dialect)
            }
            Self::NotVoting(wait) => format!("this voter does not vote: {}", wait.word(dialect)),
            Self::VoteUnwritten { dir, timeout } => format!(
                "a write to {data_dir}{} has not returned for over {timeout:?}, so this voter does not vote; check that disk",
                dir.as_ref().map_or(String::new(), |dir| format!(" {dir}"))
            ),
            Self::NoCuts { voters } => format!(
                "messages wait, and the voters ({}) order none; a majority of them must be up, reach each other and \
                 have working disks, and `rumord status` on them says more",
                voters.join(", ")
            ),
            Self::HeldByOrder(wait) => format!("messages {}", wait.word(dialect)),
            Self::NarrowPath { name, addr, passes } => format!(
                "the path between this node and {name} at {addr} passes UDP payloads of at most {passes} bytes, so full \
                 datagrams are lost; raise that path's MTU, {}",
                match *passes >= MIN_MTU {
                    true => format!("or restart every node with {}", mtu.set_to(passes)),
                    false => format!("since {mtu} cannot go below {MIN_MTU}"),
                }
            ),
            Self::MissingRecord { what, origin, holder } => {
                format!("delivery waits for {what}: {}", holder.word(origin, dialect))
            }
            Self::SlowApplication => {
                "messages are ready, and a subscriber of this node takes them too slowly or not at \
                                      all; speed it up, or disconnect it"
                    .into()
            }
            Self::SubscriberBehind { filter } => format!(
                "a subscriber of {filter:?} on this node is far behind, so its publishers are paused; make it read faster"
            ),
            Self::PublishersPaused { filter, node } => format!(
                "publishers to {filter:?} wait for a subscriber on {node} that is far behind; make that one read faster"
            ),
            Self::PublishingStalled(wait) => format!("this node's new messages {}", wait.word(dialect)),
            Self::SeedDropped { addr, cause } => format!(
                "no seed has answered yet, and what comes from the one at {addr} is dropped: {}",
                cause.word(dialect)
            ),
            Self::SeedsSilent { tried, has_unresolved, founds_after } => {
                let mut tried = Vec::from_iter(tried.iter().map(ToString::to_string));
                tried.extend(
                    (*has_unresolved || tried.is_empty()).then(|| "a name that has no address".into()),
                );
                let founding = founds_after
                    .map(|time| format!(". As a seed itself, this node starts a cluster after {time:?}"));
                format!(
                    "no seed has answered yet (tried {}); check {join}, that a seed is up, that its UDP port is open, and \
                     that it has the same key{}",
                    tried.join(", "),
                    founding.unwrap_or_default()
                )
            }
            Self::CutOff => format!(
                "every other member has stopped answering; if they are up, check this host's network and firewall, and \
                 that its key and any {advertise} are still right"
            ),
            Self::AddressLost(addr) => format!(
                "this host no longer has the address of {bind} {addr}; give it back, or restart the node on the new one, \
                 or on a wildcard such as 0.0.0.0, which follows such changes"
            ),
            Self::Certificate { place, fault } => {
                format!("certificate {place} in {tls_cert} {}", fault.word())
            }
            Self::TooManyMembers => too_many("members"),
            Self::TooManySenders => too_many("senders"),
            Self::TooManyInterests => {
                "the cluster has too many queue subscriptions with different filters, so this node \
                                       does not learn of new ones; use wildcards"
                    .into()
            }
            Self::LaterRelease(addr) => format!(
                "the member at {addr} runs a later release, and uses what this one lacks; upgrade this node"
            ),
            Self::WireMismatch { version, nodes } => format!(
                "this node has wire version {}, and {} wire version {version}, so they form no cluster; stop every node, \
                 and start them all with the same release (CHANGELOG.md has the steps)",
                wire::VERSION,
                names::list(nodes)
            ),
            Self::DiskStalled { dir } => {
                format!("the disk of {data_dir} {dir} does not answer; {WITHOUT_DISK}")
            }
            Self::DiskFull { dir } => format!(
                "the disk of {data_dir} {dir} is full, so old history goes early, and new history may not be stored; free \
                 some space, or lower {retain_disk}"
            ),
            Self::DiskFailing { dir, error } => {
                format!("cannot use the history in {data_dir} {dir}: {error}; {WITHOUT_DISK}")
            }
            Self::HistoryStalled { disks } if !disks.is_empty() => format!(
                "cursors and durable subscriptions wait for messages that may be only on the disk of {}; start that again, or \
                 run `rumord forget` with its name if it is gone for good",
                names::list(disks)
            ),
            Self::HistoryStalled { .. } => format!(
                "a reader, or this node's own copy, waits for history that no member in reach has supplied; bring back the \
                 members that are down, and ask `rumord status` on the others; a gap comes {retain} after a member's death"
            ),
            Self::Stranded => {
                format!(
                    "this node has met no member, so it confirms nothing; start its seeds, or take them out of {join}"
                )
            }
            Self::Minority(absent) => absent.word(dialect),
            Self::MessagesLost { minutes, readers } => format!(
                "in the last {minutes} minutes, messages were lost to {}; the log has the gaps. To outlast longer outages, \
                 raise {retain} and {retain_bytes}, or add {retain_disk}",
                names::list(&Vec::from_iter(
                    readers.iter().map(|reader| reader.clone().unwrap_or("this node".into()))
                ))
            ),
        }
    }
}

fn voters_down(missing: &[(String, Option<String>)], is_majority_up: bool, dialect: &Dialect) -> String {
    let Dialect { name, voters, .. } = dialect;
    let describe = |(voter, meant): &(String, Option<String>)| match meant {
        Some(meant) => format!("{voter:?} (is {meant:?} meant?)"),
        None => format!("{voter:?}"),
    };
    format!(
        "of the {voters}, no live member is named {}, so {}; start what is down, or make {name} and {voters} match exactly",
        Vec::from_iter(missing.iter().map(describe)).join(" or "),
        if is_majority_up { "the others carry on" } else { "nothing can be delivered" }
    )
}

impl VoterFault {
    fn word(self, who: &str, Dialect { data_dir, name, voters, .. }: &Dialect) -> String {
        match self {
            Self::OtherList => format!("{who} has other {voters}; give every node the same list"),
            Self::OtherCluster => {
                format!(
                    "{who} and this one have directories from different clusters; stop the one whose {data_dir} is wrong"
                )
            }
            Self::LostVotes => format!("{who} has lost votes from its {data_dir}, and may not vote"),
            Self::SharesItsName => {
                format!("{who} is not the only node of that name; give each its own {name}")
            }
            Self::DiskStalled => format!("the disk of {who} does not answer; check its {data_dir}"),
            Self::PrefersNamesake => {
                format!("{who} votes with another node of this one's name; give each its own {name}")
            }
            Self::RefusesThisDirectory => format!("{who} refuses this voter's {data_dir}; its log says why"),
        }
    }
}

impl VoterWait {
    fn word(self, Dialect { data_dir, join, name, .. }: &Dialect) -> String {
        match self {
            Self::Answers => {
                format!(
                    "the cluster has yet to accept it; check {join}, the network, and that no other node has its {name}"
                )
            }
            Self::Consent { count, is_on_a_copy: true } => {
                format!(
                    "its {data_dir} was another voter's, which {count} of the others must accept; start them"
                )
            }
            Self::Consent { count, .. } => format!("it needs {count} of the other voters; start them"),
            Self::LostCuts => format!(
                "the cluster has seen decisions that none of the voters in reach has, so a {data_dir} among them is out of \
                 date; start the other voters, or restore the directories"
            ),
        }
    }
}

impl OrderWait {
    /// The end of a sentence about messages.
    fn word(&self, Dialect { group, .. }: &Dialect) -> String {
        let fix = match self.depends_on {
            Participants::Members => "check that all members are up and in reach",
            Participants::Voters => {
                "check that the voters are up and in reach, and ask `rumord status` on them"
            }
            Participants::Group => {
                &format!("every node in {group} must be up and in reach, and all must have the same list")
            }
        };
        format!("wait for {}; {fix}", self.what.as_deref().unwrap_or("their turn"))
    }
}

impl PublishingWait {
    /// The end of a sentence about messages.
    fn word(&self, dialect: &Dialect) -> String {
        let Dialect { join, retain_bytes, .. } = dialect;
        match self {
            Self::Order(wait) => wait.word(dialect),
            Self::Receiver(name) => {
                format!("wait for {name} to deliver the earlier ones; ask `rumord status` there")
            }
            Self::Seed => {
                format!("wait for a seed to answer, since half of {retain_bytes} is full; check {join}")
            }
            Self::OwnDelivery => {
                "wait until it has delivered its earlier ones itself; mend what stops delivery here".into()
            }
        }
    }
}

impl Holder {
    fn word(&self, origin: &str, Dialect { mtu, retain, .. }: &Dialect) -> String {
        match self {
            Self::Live => {
                format!(
                    "the network loses what is asked for; check it for heavy loss, a full link, or an MTU below {mtu}"
                )
            }
            Self::Origin => format!(
                "{origin} is out of reach, and may hold it across a partition; mend the network, start {origin} again at \
                 its address, or wait for the gap, which comes after {retain}, or after a day if a missing member has a disk"
            ),
            Self::Absent(name) => format!(
                "{origin} is gone, but {name} is out of reach and may hold it; bring {name} back, or wait for the gap, \
                 which comes after {retain}"
            ),
            Self::Unknown => format!(
                "{origin} is gone, and the gap comes once all members have answered; check the network"
            ),
        }
    }
}

impl CertificateFault {
    fn word(&self) -> String {
        match self {
            Self::Expired(end) => format!("expired at {end}, so clients cannot connect; renew it"),
            Self::NotYetValid(begin) => {
                format!("is not valid before {begin}, so clients cannot connect; check this host's clock")
            }
            Self::ExpiresSoon(end) => format!("expires at {end}; renew it"),
        }
    }
}
