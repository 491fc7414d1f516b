//! Log lines, each with the trace and the Call-ID that it belongs to.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use serde_json::json;
use tracing::Event;
use tracing_subscriber::fmt::format::{Format, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::{EnvFilter, Layer, Registry};

use super::Origin;
use crate::settings::{LogFormat, Settings};

/// These libraries narrate what Tocsin reports itself, with the cause and the effect.
const QUIET_LIBRARIES: &str = "async_nats=error,sqlx=error,opentelemetry=warn";

pub fn layer(settings: &Settings) -> Result<impl Layer<Registry> + use<>> {
    let directives = format!("{QUIET_LIBRARIES},{}", settings.log.as_deref().unwrap_or("info"));
    let filter = EnvFilter::try_new(directives).context("TOCSIN_LOG is not a log filter")?;
    let is_terminal = std::io::stderr().is_terminal();
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    let layer = match settings.log_format.unwrap_or(if is_terminal { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Json => {
            let plain = Format::default().json().flatten_event(true).with_span_list(false);
            lines.json().event_format(WithOrigin { plain, is_json: true }).boxed()
        }
        LogFormat::Text => {
            let plain = Format::default().with_ansi(is_terminal);
            lines.with_ansi(is_terminal).event_format(WithOrigin { plain, is_json: false }).boxed()
        }
    };
    Ok(layer.with_filter(filter))
}

struct WithOrigin<F> {
    plain: F,
    is_json: bool,
}

impl<F: FormatEvent<Registry, N>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<Registry, N> for WithOrigin<F> {
    fn format_event(&self, context: &FmtContext<Registry, N>, mut writer: Writer, event: &Event) -> std::fmt::Result {
        let Some(origin) = Origin::current() else { return self.plain.format_event(context, writer, event) };
        let mut line = String::new();
        self.plain.format_event(context, Writer::new(&mut line), event)?;
        let (line, end) = line.trim_end().split_at(line.trim_end().len() - usize::from(self.is_json));
        writer.write_str(line)?;
        for (name, value) in [("trace_id", origin.trace_id()), ("call_id", origin.call_id())] {
            match value {
                Some(value) if self.is_json => write!(writer, r#","{name}":{}"#, json!(value))?,
                Some(value) => write!(writer, " {name}={value}")?,
                None => {}
            }
        }
        writeln!(writer, "{end}")
    }
}
