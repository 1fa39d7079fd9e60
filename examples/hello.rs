//! Three embedded nodes greet each other: `cargo run --example hello`.

use rumord::{Config, Error, Event, Node};

const NAMES: [&str; 3] = ["ada", "bo", "cy"];

fn main() -> Result<(), Error> {
    let mut config = Config::default();
    config.bind.set_port(0);
    let mut members = Vec::new();
    for name in NAMES {
        config.name = Some(name.into());
        let (node, greetings) = Node::start_subscribed(config.clone(), "greet.*")?;
        config.join = vec![node.gossip_addr().to_string()];
        members.push((node, greetings));
    }

    // There is no need to wait for the cluster to form.
    for (node, _) in &members {
        node.publish("greet.all", format!("hello from {}", node.name()))?;
    }

    for (node, greetings) in &mut members {
        let mut heard = 0;
        while heard < NAMES.len() {
            match greetings.recv()? {
                Event::Message(message) => {
                    println!("{} got: {}", node.name(), String::from_utf8_lossy(message.payload()));
                    heard += 1;
                }
                Event::Member(member) => println!("{} sees {} {}", node.name(), member.name, member.state),
                Event::Gap(gap) => println!("{} lost messages {} to {}", node.name(), gap.first, gap.last),
                _ => {}
            }
        }
    }
    members.iter().try_for_each(|(node, _)| node.shutdown())
}
