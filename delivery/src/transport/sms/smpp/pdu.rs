//! What goes into SMPP's PDUs, and what their contents mean. No I/O.

use bytes::{Buf, BytesMut};
use rusmpp::{
    Command, CommandId, CommandStatus, Pdu,
    decode::DecodeWithLength,
    pdus::{BindTransceiver, BindTransmitter, DeliverSm, SubmitSm},
    tlvs::{Tlv, TlvValue},
    types::{COctetString, OctetString},
    values::{DataCoding, InterfaceVersion, Npi, Ton},
};

use crate::request::Report;
use crate::transport::sms::{
    Inbound, Receipt, Sms,
    inbound::consent,
    text::{Coding, Segments},
};

const RESPONSE_BIT: u32 = 0x8000_0000;
/// Bits of `esm_class`.
const MESSAGE_TYPE: u8 = 0x3c;
const RECEIPT: u8 = 0x04;
const HAS_HEADER: u8 = 0x40;

/// A PDU without its length.
pub(super) struct Frame {
    pub id: CommandId,
    pub sequence: u32,
    status: CommandStatus,
    /// `None` if the body is absent or cannot be read.
    pub pdu: Option<Pdu>,
}

impl Frame {
    pub fn parse(mut bytes: BytesMut) -> Option<Self> {
        let mut header = bytes.get(..12)?;
        let (id, status, sequence) = (header.get_u32().into(), header.get_u32().into(), header.get_u32());
        let length = bytes.len();
        let pdu = Command::decode(&mut bytes, length).ok().and_then(|(command, _)| command.pdu().cloned());
        Some(Self { id, sequence, status, pdu })
    }

    pub fn is_response(&self) -> bool {
        u32::from(self.id) & RESPONSE_BIT != 0
    }

    pub fn answer(&self) -> Answer {
        let status = match (self.id, self.status) {
            (CommandId::GenericNack, CommandStatus::EsmeRok) => CommandStatus::EsmeRunknownerr,
            (_, status) => status,
        };
        let message_id = match &self.pdu {
            Some(Pdu::SubmitSmResp(body)) if !body.message_id().as_str().is_empty() => {
                Some(body.message_id().as_str().into())
            }
            _ => None,
        };
        Answer { status, message_id }
    }
}

/// The centre's answer to a bind or a submit.
#[derive(Default)]
pub(super) struct Answer {
    status: CommandStatus,
    message_id: Option<String>,
}

impl Answer {
    pub fn is_ok(&self) -> bool {
        self.status == CommandStatus::EsmeRok
    }

    pub fn is_throttled(&self) -> bool {
        matches!(self.status, CommandStatus::EsmeRthrottled | CommandStatus::EsmeRmsgqful)
    }

    pub fn bind_failure(self) -> Option<Report> {
        let report = match self.status {
            CommandStatus::EsmeRok => return None,
            CommandStatus::EsmeRsyserr | CommandStatus::EsmeRalybnd => {
                Report::retry("the SMS centre cannot take our bind now")
            }
            _ => Report::operator_fault("the SMS centre refused our bind; check `sms_url`"),
        };
        Some(self.annotate(report))
    }

    pub fn into_report(self) -> Report {
        let report = match self.status {
            CommandStatus::EsmeRok => Report::delivered(),
            _ if self.is_throttled() => Report::retry("the SMS centre asked us to slow down"),
            // Centres also say this of a number that they have no route to, so it suspends nobody.
            CommandStatus::EsmeRinvdstadr => Report::rejected("the SMS centre refused the number"),
            CommandStatus::EsmeRinvmsglen | CommandStatus::EsmeRsubmitfail => {
                Report::rejected("the SMS centre refused the message")
            }
            CommandStatus::EsmeRinvsrcadr | CommandStatus::EsmeRinvsrcton | CommandStatus::EsmeRinvsrcnpi => {
                Report::operator_fault("the SMS centre refused our sender; check `sms_from`")
            }
            _ => Report::retry("the SMS centre did not take the message"),
        };
        self.annotate(report)
    }

    fn annotate(self, report: Report) -> Report {
        // The variants' names are the specification's, in another case.
        let name = format!("{:?}", self.status).to_uppercase().replace("ESME", "ESME_");
        let report = report.with_status(u32::from(self.status).cast_signed()).with_reply(name);
        Report { reference: self.message_id, ..report }
    }
}

pub(super) fn bind(
    system_id: &str,
    password: &str,
    system_type: &str,
    receives: bool,
) -> Result<Pdu, String> {
    let id = field("system id", system_id)?;
    let password = field("password", password)?;
    let kind = field("system type", system_type)?;
    let (version, ton, npi, range) =
        (InterfaceVersion::Smpp3_4, Ton::Unknown, Npi::Unknown, COctetString::empty());
    Ok(if receives {
        BindTransceiver::new(id, password, kind, version, ton, npi, range).into()
    } else {
        BindTransmitter::new(id, password, kind, version, ton, npi, range).into()
    })
}

/// What every submit from this sender has in common.
pub(super) fn template(from: &str) -> Result<SubmitSm, String> {
    let digits = from.trim_start_matches('+');
    let (ton, npi) = if !digits.bytes().all(|b| b.is_ascii_digit()) {
        (Ton::Alphanumeric, Npi::Unknown)
    } else if from.starts_with('+') {
        (Ton::International, Npi::Isdn)
    } else {
        (Ton::Unknown, Npi::Isdn)
    };
    Ok(SubmitSm::builder()
        .source_addr_ton(ton)
        .source_addr_npi(npi)
        .source_addr(field("sender", digits)?)
        .dest_addr_ton(Ton::International)
        .dest_addr_npi(Npi::Isdn)
        .build())
}

/// A submit for each segment. Only the last asks for a receipt.
pub(super) fn submits(template: &SubmitSm, sms: &Sms, wants_receipt: bool) -> Result<Vec<SubmitSm>, String> {
    let segments = Segments::of(&sms.text);
    let mut submits = Vec::new();
    for (header, part) in segments.with_headers() {
        let mut submit = template.clone();
        submit.destination_addr = field("recipient", sms.to.trim_start_matches('+'))?;
        // Set even when plain: rusmpp's default marks the message as an acknowledgement.
        submit.esm_class = if header.is_some() { HAS_HEADER } else { 0 }.into();
        let is_last = submits.len() + 1 == segments.parts.len();
        submit.registered_delivery = u8::from(wants_receipt && is_last).into();
        submit.data_coding = match segments.coding {
            Coding::Gsm => DataCoding::McSpecific,
            Coding::Ucs2 => DataCoding::Ucs2,
        };
        let bytes = header.into_iter().flatten().chain(segments.coding.encode(part)).collect();
        submit.set_short_message(OctetString::from_vec(bytes).map_err(|error| error.to_string())?);
        submits.push(submit);
    }
    Ok(submits)
}

fn field<const MAX: usize>(what: &str, text: &str) -> Result<COctetString<1, MAX>, String> {
    text.parse()
        .map_err(|_| format!("has a {what} that SMPP cannot carry: at most {} ASCII characters", MAX - 1))
}

/// `None` for a message that changes nothing: chatter, or a receipt that is not final.
pub(super) fn read_inbound(message: &DeliverSm) -> Option<Inbound> {
    let mut bytes: &[u8] = message.short_message();
    let (mut id, mut state) = (None, None);
    for value in message.tlvs().iter().filter_map(Tlv::value) {
        match value {
            TlvValue::MessagePayload(payload) => bytes = &payload.value,
            TlvValue::ReceiptedMessageId(value) => id = Some(value.as_str()),
            TlvValue::MessageState(value) => state = Some(u8::from(*value)),
            _ => {}
        }
    }
    // Keywords and receipts are ASCII, which in UCS-2 differs only by NULs.
    let text = String::from_utf8_lossy(bytes).replace('\0', "");
    match u8::from(message.esm_class) & MESSAGE_TYPE {
        RECEIPT => read_receipt(&text, id, state).map(Inbound::Receipt),
        0 if matches!(message.source_addr_ton, Ton::National | Ton::SubscriberNumber) => {
            tracing::warn!("an incoming SMS is ignored, because its sender is not an international number");
            None
        }
        0 => consent(message.source_addr.as_str(), &text, None),
        _ => None,
    }
}

fn read_receipt(text: &str, id: Option<&str>, state: Option<u8>) -> Option<Receipt> {
    // What follows `text:` is the start of the SMS itself.
    let text = text[..text.to_ascii_lowercase().find("text:").unwrap_or(text.len())].trim();
    let value = |name: &str| {
        let mut pairs = text.split(' ').filter_map(|word| word.split_once(':'));
        pairs.find(|pair| pair.0.eq_ignore_ascii_case(name)).map(|pair| pair.1)
    };
    let state = state.or_else(|| match value("stat")?.to_ascii_uppercase().get(..5)? {
        "DELIV" => Some(2),
        "EXPIR" => Some(3),
        "DELET" => Some(4),
        "UNDEL" | "FAILE" => Some(5),
        "UNKNO" => Some(7),
        "REJEC" => Some(8),
        _ => None,
    })?;
    let report = match state {
        2 => Report::delivered(),
        3 => Report::rejected("the message expired before the phone could be reached"),
        4 | 5 | 8 => Report::rejected("the carrier did not deliver the message"),
        7 => Report::rejected("the carrier does not know what became of the message"),
        _ => return None,
    };
    let reference = Some(id.or_else(|| value("id"))?.into());
    Some(Receipt {
        reference: None,
        to: None,
        report: Report { reference, ..report.with_status(state).with_reply(text) },
    })
}
