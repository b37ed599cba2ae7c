//! A plain SMTP server that keeps what it is given.

use std::{io, net::SocketAddr, sync::Arc};

use mailparse::{MailHeaderMap, ParsedMail, parse_mail};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use super::{Journal, links};

#[derive(Debug, Clone)]
pub struct Mail {
    /// The recipient on the SMTP envelope.
    pub to: String,
    pub raw: String,
}

impl Mail {
    fn parsed(&self) -> ParsedMail<'_> {
        parse_mail(self.raw.as_bytes()).expect("a well-formed email")
    }

    /// The value of a header, unfolded and decoded.
    pub fn header(&self, name: &str) -> Option<String> {
        self.parsed().headers.get_first_value(name)
    }

    /// The decoded part of a content type, such as `text/html`.
    pub fn part(&self, content_type: &str) -> Option<String> {
        let mail = self.parsed();
        let part = mail.parts().find(|part| part.ctype.mimetype == content_type)?;
        Some(part.get_body().unwrap().replace("\r\n", "\n"))
    }

    pub fn text(&self) -> String {
        self.part("text/plain").expect("a text part")
    }

    /// The first link in the text.
    pub fn link(&self) -> String {
        links(&self.text()).into_iter().next().expect("a link in the email")
    }

    pub fn unsubscribe_link(&self) -> String {
        links(&self.header("List-Unsubscribe").expect("a List-Unsubscribe header")).remove(0)
    }
}

type Script = Box<dyn FnMut(&str) -> &'static str + Send>;

pub struct SmtpSink {
    pub address: SocketAddr,
    pub mails: Journal<Mail>,
    script: Arc<Mutex<Script>>,
    _task: AbortOnDropHandle<()>,
}

impl SmtpSink {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let mails = Journal::default();
        let script: Arc<Mutex<Script>> = Arc::new(Mutex::new(Box::new(|_| "250 OK")));
        let shared = (mails.clone(), script.clone());
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (stream, _) = listener.accept().await.unwrap();
                connections.spawn(converse(stream, shared.0.clone(), shared.1.clone()));
            }
        });
        Self { address, mails, script, _task: AbortOnDropHandle::new(task) }
    }

    pub fn url(&self) -> String {
        format!("smtp://{}", self.address)
    }

    /// Decides the reply to `RCPT TO` from the address: `"550 5.1.1 No such user"`.
    pub fn answer(&self, script: impl FnMut(&str) -> &'static str + Send + 'static) {
        *self.script.lock() = Box::new(script);
    }

    pub fn to(&self, address: &str) -> Vec<Mail> {
        self.mails.matching(|mail| mail.to == address)
    }

    /// The mail to an address, once there are at least `count`.
    pub async fn wait(&self, address: &str, count: usize) -> Vec<Mail> {
        self.mails.wait(count, &format!("emails to {address}"), |mail| mail.to == address).await
    }
}

async fn converse(stream: TcpStream, mails: Journal<Mail>, script: Arc<Mutex<Script>>) -> io::Result<()> {
    let (reader, mut writer) = stream.into_split();
    let mut lines = BufReader::new(reader).lines();
    let mut to = String::new();
    writer.write_all(b"220 sink ESMTP\r\n").await?;
    while let Some(line) = lines.next_line().await? {
        let reply = match line.get(..4).unwrap_or_default().to_uppercase().as_str() {
            "EHLO" => "250-sink\r\n250-8BITMIME\r\n250 SMTPUTF8",
            "MAIL" | "RSET" | "NOOP" => "250 OK",
            "RCPT" => {
                to = line.split(['<', '>']).nth(1).unwrap_or_default().into();
                script.lock()(&to)
            }
            "DATA" => {
                writer.write_all(b"354 Go on\r\n").await?;
                let mut raw = String::new();
                loop {
                    match lines.next_line().await?.as_deref() {
                        None => return Ok(()),
                        Some(".") => break,
                        Some(line) => raw.extend([line.strip_prefix('.').unwrap_or(line), "\r\n"]),
                    }
                }
                mails.push(Mail { to: to.clone(), raw });
                "250 Queued"
            }
            "QUIT" => "221 Bye",
            _ => "500 Unknown command",
        };
        writer.write_all(format!("{reply}\r\n").as_bytes()).await?;
    }
    Ok(())
}
