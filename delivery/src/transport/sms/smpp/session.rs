//! One connection's dialogue: the window of submits, pacing, keep-alive and incoming messages.

use std::{collections::HashMap, io, time::Duration};

use bytes::BytesMut;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use rusmpp::{
    Command, CommandId, CommandStatus, Pdu,
    pdus::{DeliverSmResp, SubmitSm},
    tokio_codec::CommandCodec,
};
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    sync::{mpsc, oneshot},
    time::{Instant, MissedTickBehavior, interval_at, sleep_until, timeout},
};
use tokio_util::{
    codec::{Encoder, FramedRead, LengthDelimitedCodec},
    either::Either,
    sync::CancellationToken,
};

use super::{
    link::Link,
    pdu::{self, Answer, Frame},
};
use crate::transport::sms::Arrival;

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const THROTTLE_PAUSE: Duration = Duration::from_secs(1);
/// Incoming messages being stored. Past this the centre is asked to offer them again later.
const MAX_STORING: usize = 256;
/// Room for the largest `message_payload`.
const MAX_FRAME: usize = 70_000;

pub(super) type Stream = Either<TcpStream, tokio_rustls::client::TlsStream<TcpStream>>;

pub(super) struct Submit {
    pub pdu: SubmitSm,
    pub reply: oneshot::Sender<Answer>,
}

pub(super) struct Session<'a> {
    link: &'a Link,
    /// Framed apart from decoding, so that one unreadable PDU does not close the link.
    frames: FramedRead<Stream, LengthDelimitedCodec>,
    sequence: u32,
    awaited: HashMap<u32, (oneshot::Sender<Answer>, Instant)>,
    next_submit: Instant,
    /// An enquire_link has gone out, and nothing has come in since.
    silent: bool,
    /// Each ends with a deliver_sm's sequence number, and whether it was stored.
    storing: FuturesUnordered<BoxFuture<'static, (u32, bool)>>,
}

impl<'a> Session<'a> {
    pub fn new(link: &'a Link, stream: Stream) -> Self {
        let mut framing = LengthDelimitedCodec::builder();
        Self {
            link,
            frames: framing.length_adjustment(-4).max_frame_length(MAX_FRAME).new_read(stream),
            sequence: 0,
            awaited: HashMap::new(),
            next_submit: Instant::now(),
            silent: false,
            storing: FuturesUnordered::new(),
        }
    }

    pub async fn bind(&mut self, bind: Pdu) -> io::Result<Answer> {
        let sequence = self.request(bind).await?;
        self.await_answer(sequence).await
    }

    /// Runs until told to stop, or until the link is lost.
    pub async fn run(
        mut self,
        mut submits: mpsc::Receiver<Submit>,
        stop: &CancellationToken,
    ) -> io::Result<()> {
        let every = self.link.enquire_every;
        let mut enquiries = interval_at(Instant::now() + every, every);
        enquiries.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_room = self.awaited.len() < self.link.window;
            let paused = self.next_submit > Instant::now();
            tokio::select! {
                frame = self.frames.next() => self.receive(parse(frame)?).await?,
                Some(submit) = submits.recv(), if has_room && !paused => self.submit(submit).await?,
                () = sleep_until(self.next_submit), if paused => {}
                Some((sequence, stored)) = self.storing.next() => self.acknowledge(sequence, stored).await?,
                _ = enquiries.tick() => self.enquire().await?,
                () = stop.cancelled() => break,
            }
        }
        let sequence = self.request(Pdu::Unbind).await?;
        if let Err(error) = self.await_answer(sequence).await {
            tracing::debug!(%error, "the SMS centre left without answering unbind");
        }
        Ok(())
    }

    async fn await_answer(&mut self, sequence: u32) -> io::Result<Answer> {
        loop {
            let frame = parse(self.frames.next().await)?;
            // A generic_nack may carry no sequence number.
            if frame.is_response() && [sequence, 0].contains(&frame.sequence) {
                return Ok(frame.answer());
            }
            self.receive(frame).await?;
        }
    }

    async fn submit(&mut self, submit: Submit) -> io::Result<()> {
        // The sender has timed out and will retry, so sending now would only make a duplicate.
        if submit.reply.is_closed() {
            return Ok(());
        }
        let sequence = self.request(submit.pdu.into()).await?;
        self.awaited.insert(sequence, (submit.reply, Instant::now()));
        self.next_submit = Instant::now() + self.link.spacing;
        Ok(())
    }

    async fn enquire(&mut self) -> io::Result<()> {
        if self.silent || self.awaited.values().any(|(_, since)| since.elapsed() > REPLY_TIMEOUT) {
            return Err(io::Error::other("the centre has stopped answering"));
        }
        self.silent = true;
        self.request(Pdu::EnquireLink).await.map(drop)
    }

    async fn receive(&mut self, frame: Frame) -> io::Result<()> {
        self.silent = false;
        let sequence = frame.sequence;
        if frame.is_response() {
            if let Some((reply, _)) = self.awaited.remove(&sequence) {
                let answer = frame.answer();
                if answer.is_throttled() {
                    self.next_submit = Instant::now() + THROTTLE_PAUSE;
                }
                if reply.send(answer).is_err() {
                    tracing::debug!("the SMS centre answered after the send had timed out");
                }
            }
            return Ok(());
        }
        match (frame.id, frame.pdu) {
            (CommandId::EnquireLink, _) => {
                self.write(CommandStatus::EsmeRok, sequence, Pdu::EnquireLinkResp).await
            }
            (CommandId::Unbind, _) => {
                self.write(CommandStatus::EsmeRok, sequence, Pdu::UnbindResp).await?;
                Err(io::Error::other("the centre unbound"))
            }
            (_, Some(Pdu::DeliverSm(message))) => {
                let Some(inbound) = pdu::read_inbound(&message) else {
                    return self.acknowledge(sequence, true).await;
                };
                let (arrival, stored) = Arrival::new(inbound.by(&self.link.name));
                if self.storing.len() >= MAX_STORING || self.link.arrivals.try_send(arrival).is_err() {
                    return self.acknowledge(sequence, false).await;
                }
                self.storing.push(stored.map(move |stored| (sequence, stored.is_ok())).boxed());
                Ok(())
            }
            (CommandId::DeliverSm, _) => {
                tracing::warn!(provider = self.link.name, "refused a deliver_sm that cannot be read");
                self.write(CommandStatus::EsmeRxPAppn, sequence, DeliverSmResp::default().into()).await
            }
            (CommandId::AlertNotification, _) => Ok(()),
            _ => self.write(CommandStatus::EsmeRinvcmdid, sequence, Pdu::GenericNack).await,
        }
    }

    /// A STOP is acknowledged only once it is stored; otherwise the centre offers it again.
    async fn acknowledge(&mut self, sequence: u32, stored: bool) -> io::Result<()> {
        let status = if stored { CommandStatus::EsmeRok } else { CommandStatus::EsmeRxTAppn };
        self.write(status, sequence, DeliverSmResp::default().into()).await
    }

    async fn request(&mut self, pdu: Pdu) -> io::Result<u32> {
        self.sequence = self.sequence % 0x7fff_ffff + 1;
        self.write(CommandStatus::EsmeRok, self.sequence, pdu).await?;
        Ok(self.sequence)
    }

    async fn write(&mut self, status: CommandStatus, sequence: u32, pdu: Pdu) -> io::Result<()> {
        let mut bytes = BytesMut::new();
        let command = Command::new(status, sequence, pdu);
        CommandCodec::new().encode(command, &mut bytes).map_err(io::Error::other)?;
        let stream = self.frames.get_mut();
        let written = async {
            stream.write_all(&bytes).await?;
            stream.flush().await
        };
        timeout(REPLY_TIMEOUT, written).await?
    }
}

fn parse(next: Option<io::Result<BytesMut>>) -> io::Result<Frame> {
    let bytes = next.ok_or_else(|| io::Error::other("the centre closed the connection"))??;
    Frame::parse(bytes).ok_or_else(|| io::Error::other("the centre sent a PDU without a header"))
}
