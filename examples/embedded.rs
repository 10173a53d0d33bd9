//! Runs the proxy inside a program, in front of that program's own slow web server.
//!
//! ```text
//! cargo run --example embedded
//! ```

use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use larder::{Config, Purge, Server};

fn main() -> Result<(), Box<dyn Error>> {
    let origin = TcpListener::bind("127.0.0.1:0")?;
    let config = Config::parse(&format!(
        r#"
        server.listen = "127.0.0.1:0"
        origin.url = "{}"
        cache.capacity = "16MiB"
        cache.policy = "2q"
        admin.listen = "off"
        log.access = "off"
        "#,
        origin.local_addr()?
    ))?;
    std::thread::spawn(move || origin.incoming().flatten().try_for_each(answer_slowly));

    let server = Server::start(config)?;
    let address = server.addresses()[0];
    fetch(address)?;
    fetch(address)?;
    println!("purged {} object", server.purge(Purge::tag("reports")?).objects);
    fetch(address)?;

    let stats = server.stats();
    println!("{} of {} requests were hits", stats.hits, stats.requests);
    server.shutdown();
    Ok(())
}

fn answer_slowly(mut stream: TcpStream) -> io::Result<()> {
    BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
    std::thread::sleep(Duration::from_millis(200));
    stream.write_all(
        b"HTTP/1.1 200 OK\r\ncache-control: max-age=60\r\nsurrogate-key: reports\r\n\
          connection: close\r\ncontent-length: 3\r\n\r\n42\n",
    )
}

fn fetch(address: SocketAddr) -> io::Result<()> {
    let (started, mut reply) = (Instant::now(), String::new());
    let mut stream = TcpStream::connect(address)?;
    stream.write_all(b"GET /report HTTP/1.1\r\nhost: example.test\r\nconnection: close\r\n\r\n")?;
    stream.read_to_string(&mut reply)?;
    let status = reply.lines().find(|line| line.starts_with("cache-status")).unwrap_or_default();
    println!("{:>4} ms  {status}", started.elapsed().as_millis());
    Ok(())
}
