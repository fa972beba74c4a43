//! Clients of a mount's HTTP port: plain requests, a scraper, and headless Chromium.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command};
use std::time::Duration;
use std::{env, fs, io};

use serde_json::{Value, json};

use super::{Outcome, command, scratch, wait_until};

/// For `--http`. Each test has a network of its own.
pub const HTTP: &str = "127.0.0.1:9505";
/// Names a directory in which to keep pictures of the page.
const SCREENSHOTS: &str = "RAID5_SCREENSHOTS";

/// Sends bytes to the port, and returns all that comes back.
pub fn exchange(request: &[u8]) -> String {
    let mut stream = TcpStream::connect(HTTP).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(request).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// The status code and the body.
pub fn get(path: &str) -> (u16, String) {
    let response = exchange(format!("GET {path} HTTP/1.1\r\nHost: {HTTP}\r\n\r\n").as_bytes());
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
    (head[9..12].parse().unwrap(), body.to_owned())
}

/// Each sample by its name and labels, as the parser of the Prometheus client reads them:
/// `raid5_state state=healthy`.
pub fn scrape() -> BTreeMap<String, f64> {
    const PARSE: &str = r#"
import json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
families = list(parse(sys.argv[1]))
assert all(family.type in ("gauge", "counter") and family.documentation for family in families)
print(json.dumps({" ".join([sample.name, *map("=".join, sample.labels.items())]): sample.value
                  for family in families for sample in family.samples}))"#;
    let (code, text) = get("/metrics");
    assert_eq!(code, 200);
    let samples = Outcome::of(command("/usr/bin/python3 -c").args([PARSE, &text])).succeeded();
    serde_json::from_str(&samples).unwrap()
}

/// One tab that shows the page, driven over the DevTools protocol.
pub struct Browser {
    process: Child,
    requests: PipeWriter,
    answers: BufReader<PipeReader>,
    session: Option<Value>,
    calls: u64,
}

impl Browser {
    pub fn open() -> Browser {
        let ((from_us, requests), (answers, to_us)) = (io::pipe().unwrap(), io::pipe().unwrap());
        // It takes the protocol on descriptors 3 and 4, and as root only without its own sandbox.
        let launch = "exec chromium --headless --no-sandbox --remote-debugging-pipe --disable-gpu \
            --disable-quic --no-first-run --disable-background-networking --disable-sync \
            --disable-component-update --hide-scrollbars --user-data-dir=\"$0\" \
            3<&0 4>&1 </dev/null >logs/chromium 2>&1";
        let mut shell = Command::new("sh");
        shell.args(["-c", launch, &scratch("chromium")]).stdin(from_us).stdout(to_us);
        let (process, answers) = (shell.spawn().unwrap(), BufReader::new(answers));
        drop(shell);
        let mut browser = Browser { process, requests, answers, session: None, calls: 0 };
        let tab = browser.call("Target.createTarget", json!({ "url": format!("http://{HTTP}/") }));
        let tab = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        browser.await_text("footer", "metrics");
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.requests.write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut message = Vec::new();
            self.answers.read_until(0, &mut message).unwrap();
            assert_eq!(message.pop(), Some(0), "chromium ended; tests/run installs it");
            let mut message: Value = serde_json::from_slice(&message).unwrap();
            if message["id"] == self.calls {
                return message["result"].take();
            }
        }
    }

    /// Null if the script fails, as it does while the page loads.
    pub fn evaluate(&mut self, script: &str) -> Value {
        let params = json!({ "expression": script, "returnByValue": true });
        let mut answer = self.call("Runtime.evaluate", params);
        answer["result"]["value"].take()
    }

    /// The text of each element that matches and can be seen.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script = format!(
            "[...document.querySelectorAll({})].filter(e => e.checkVisibility()).map(e => e.textContent)",
            json!(selector)
        );
        serde_json::from_value(self.evaluate(&script)).unwrap_or_default()
    }

    /// Nothing reloads the page: it must refresh itself.
    #[track_caller]
    pub fn await_text(&mut self, selector: &str, text: &str) {
        let shown = || self.texts(selector).iter().any(|found| found.contains(text));
        wait_until(&format!("{selector} shows {text:?}"), shown);
    }

    /// Demands that the page fit a desk and a phone, and follow the light or dark theme.
    pub fn check_layouts(&mut self, name: &str) {
        let mut backgrounds = Vec::new();
        for (width, theme) in [(1056, "light"), (1056, "dark"), (360, "light"), (360, "dark")] {
            let screen =
                json!({ "width": width, "height": 400, "deviceScaleFactor": 1, "mobile": false });
            self.call("Emulation.setDeviceMetricsOverride", screen);
            let features = json!([{ "name": "prefers-color-scheme", "value": theme }]);
            self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
            assert_eq!(self.evaluate("document.documentElement.scrollWidth"), width, "{name}");
            backgrounds.push(self.evaluate("getComputedStyle(document.body).backgroundColor"));
            if let Ok(directory) = env::var(SCREENSHOTS) {
                self.photograph(&format!("{directory}/{name}-{width}-{theme}.png"));
            }
        }
        assert_ne!(backgrounds[0], backgrounds[1]);
    }

    fn photograph(&mut self, path: &str) {
        let shot = self.call("Page.captureScreenshot", json!({ "captureBeyondViewport": true }));
        fs::write("shot", shot["data"].as_str().unwrap()).unwrap();
        let picture = fs::File::create(path).unwrap();
        Outcome::of(command("base64 -d shot").stdout(picture)).succeeded();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
