//! A cache invalidator for real hosts, under tokio. Each line that you type names a key that has changed, and every host drops it.
//!
//! ```sh
//! rumord keygen --out cluster.key                        # once; copy it to each host
//! cargo run --example cache -- cluster.key               # on the first host
//! cargo run --example cache -- cluster.key FIRST-HOST    # on the others
//! ```

use std::{collections::HashMap, env, error::Error, time::Duration};

use futures_util::StreamExt;
use rumord::{Config, Event, Key, Node};
use tokio::io::{self, AsyncBufReadExt, BufReader};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut config = Config::default();
    config.bind = "0.0.0.0:7946".parse()?;
    config.keys = Key::load(env::args().nth(1).ok_or("usage: cache KEY-FILE [SEED...]")?)?;
    config.join = env::args().skip(2).collect();
    let (node, mut changes) = Node::start_subscribed(config, "cache.stale")?;
    node.ready(Duration::from_secs(30)).await?;
    let typing = tokio::spawn(announce_changes(node.clone()));

    let mut cache = HashMap::from([("motd".to_owned(), "hello")]);
    while let Some(event) = changes.next().await {
        match event? {
            Event::Message(change) => {
                let key = String::from_utf8_lossy(change.payload());
                cache.remove(&*key);
                println!("dropped {key:?} for {}", change.sender_name().unwrap_or("a newcomer"));
            }
            // Some changes can no longer be had, so any entry may be stale.
            Event::Gap(_) => cache.clear(),
            _ => {}
        }
    }
    // The stream has ended, since the node has stopped.
    Ok(typing.await??)
}

async fn announce_changes(node: Node) -> Result<(), rumord::Error> {
    let mut lines = BufReader::new(io::stdin()).lines();
    while let Ok(Some(key)) = lines.next_line().await {
        node.publish_async("cache.stale", key).await?;
    }
    node.shutdown_async().await
}
