//! A TCP transfer between two hosts, to see how much of a link the system under test leaves it.

use std::{
    env,
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use crate::{
    client::connect,
    hosts::Hosts,
    load::{Result, Seat},
};

pub const SENDER_ROLE: &str = "transfer-sender";
pub const RECEIVER_ROLE: &str = "transfer-receiver";
const PORT: u16 = 12_000;

#[derive(Clone, Copy, PartialEq)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    /// The kernel's name for its congestion control.
    pub control: &'static str,
}

pub struct Running([Child; 2]);

impl Transfer {
    pub fn start(self, hosts: &Hosts, duration: Duration) -> Result<Running> {
        let start = |host, arguments: &[&str]| {
            hosts.on(host, Command::new(env::current_exe()?).args(arguments)).stdout(Stdio::piped()).spawn()
        };
        let receiver = start(self.to, &[RECEIVER_ROLE, &duration.as_secs().to_string()])?;
        Ok(Running([receiver, start(self.from, &[SENDER_ROLE, &self.to.to_string(), self.control])?]))
    }
}

impl Running {
    /// Its bytes a second.
    pub fn finish(self) -> Result<f64> {
        let [receiver, mut sender] = self.0;
        let rate = String::from_utf8(receiver.wait_with_output()?.stdout)?.trim().parse()?;
        sender.kill().and_then(|()| sender.wait())?;
        Ok(rate)
    }
}

pub fn send() -> Result<()> {
    let argument = |at| env::args().nth(at).unwrap_or_default();
    let mut stream = connect((Seat::host(argument(2).parse()?), PORT).into())?;
    rustix::net::sockopt::set_tcp_congestion(&stream, &argument(3))?;
    while stream.write_all(&[0; 16 << 10]).is_ok() {}
    Ok(())
}

pub fn receive() -> Result<()> {
    let duration = Duration::from_secs(env::args().nth(2).unwrap_or_default().parse()?);
    let (stream, _): (TcpStream, _) = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT))?.accept()?;
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < duration {
        bytes += io::copy(&mut (&stream).take(16 << 10), &mut io::sink())?;
    }
    println!("{}", bytes as f64 / start.elapsed().as_secs_f64());
    Ok(())
}
