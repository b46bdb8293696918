//! Files as openssl writes them.

use std::process::Command;

use swimlist::TcpTransport;

use crate::support::authority::Identity;
use crate::support::node::{LOOPBACK, Node, config};
use crate::support::process::run;
use crate::support::wait::until;

fn openssl(files: &Identity, arguments: &str) -> String {
    run(Command::new("openssl").current_dir(files.0.path()).args(arguments.split(' ')))
}

/// A root, an intermediate, and a certificate for the key that `make_key` writes.
fn chain_for(make_key: &str) -> Identity {
    let files = Identity::empty();
    let authority = "req -x509 -newkey rsa:2048 -nodes -addext basicConstraints=critical,CA:TRUE";
    files.write("empty.cnf", "");
    openssl(
        &files,
        &format!("{authority} -config empty.cnf -subj /CN=root -keyout ca.key -out ca"),
    );
    let signed = "-config empty.cnf -subj /CN=middle -CA ca -CAkey ca.key";
    openssl(&files, &format!("{authority} {signed} -keyout middle.key -out middle"));
    for command in make_key.split("; ") {
        openssl(&files, command);
    }
    let signed =
        "-config empty.cnf -subj /CN=node -CA middle -CAkey middle.key -passin pass:secret";
    let leaf = openssl(
        &files,
        &format!("req -x509 {signed} -key key -addext subjectAltName=DNS:node -text"),
    );
    files.write("cert", leaf + &files.read("middle"));
    files
}

#[tokio::test]
#[ignore = "needs openssl 3"]
async fn every_usual_kind_of_key_works_with_a_chain_and_windows_line_ends() {
    for make_key in [
        "genrsa -out key 2048",
        "genrsa -traditional -out key 2048",
        "ecparam -genkey -name prime256v1 -out key",
        "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -text -out key",
        "ecparam -genkey -name secp521r1 -out key",
        "genpkey -algorithm ed25519 -out key",
    ] {
        let files = chain_for(make_key);
        for file in ["ca", "cert", "key"] {
            files.write(file, format!("\u{feff}{}notes", files.read(file).replace('\n', "\r\n")));
        }
        let a = Node::over_tcp(config("a"), files.config()).await;
        let b = Node::over_tcp(config("b"), files.config().server_name("node")).await;
        b.join_via(a.addr()).await;
        a.ping("b").await.unwrap();
        assert_eq!(a.stats().credential_faults(), 0, "{make_key}");
    }
}

#[tokio::test]
#[ignore = "needs openssl 3"]
async fn files_that_cannot_work_are_refused_with_the_cause() {
    let refusal =
        |files: &Identity| TcpTransport::bind(LOOPBACK, files.config()).unwrap_err().to_string();
    for (make_key, cause) in [
        ("genrsa -aes128 -passout pass:secret -out key 2048", "passphrase"),
        ("genrsa -traditional -aes128 -passout pass:secret -out key 2048", "passphrase"),
        ("genrsa -out key 1024", "RSA with 2048"),
        ("genpkey -algorithm RSA-PSS -out key", "not RSA-PSS"),
        (
            "ecparam -genkey -name prime256v1 -out k; ec -in k -conv_form compressed -out key",
            "is compressed",
        ),
        ("ecparam -genkey -name prime256v1 -param_enc explicit -out key", "explicit curve"),
        ("ecparam -genkey -name secp256k1 -out key", "P-384"),
    ] {
        let error = refusal(&chain_for(make_key));
        assert!(error.contains(cause), "{make_key}: {error}");
    }
}

#[tokio::test]
#[ignore = "needs openssl 3"]
async fn a_certificate_that_is_badly_signed_is_blamed_for_that() {
    for (bits, signing, cause) in [
        (1024, "-sha256", "under 2048 bits"),
        (2048, "-sha1", "SHA-1"),
        (2048, "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max", "RSA-PSS"),
        (2048, "-days -1", "expired before it became valid"),
    ] {
        let files = Identity::empty();
        files.write("names", "subjectAltName=DNS:node");
        let root = "-nodes -subj /CN=root -keyout ca.key -out ca";
        openssl(&files, &format!("req -x509 -newkey rsa:{bits} {root}"));
        openssl(&files, "req -newkey ed25519 -nodes -subj /CN=node -keyout key -out request");
        let sign = "x509 -req -in request -CA ca -CAkey ca.key -extfile names -out cert";
        openssl(&files, &format!("{sign} {signing}"));
        let node = Node::over_tcp(config("a"), files.config()).await;
        until("a fault", || node.stats().credential_faults() > 0).await;
        let diagnosis = node.diagnose().await.unwrap();
        assert!(diagnosis.likely_cause().unwrap().contains(cause), "{diagnosis:?}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn certs_signs_with_openssls_authority_or_says_why_not() {
    for (make_key, subject, refusal) in [
        ("genrsa -out ca.key 2048", "/C=US/O=Acme/CN=ca", None),
        ("ecparam -genkey -name prime256v1 -out ca.key", "/CN=ca", None),
        ("genrsa -out ca.key 2048", "/DC=com/DC=acme/CN=ca", Some("cannot sign under its name")),
        ("genpkey -algorithm ed448 -out ca.key", "/CN=ca", Some("is none of RSA")),
    ] {
        let files = Identity::empty();
        openssl(&files, make_key);
        openssl(&files, &format!("req -x509 -key ca.key -out ca.crt -days 400 -subj {subject}"));
        let mut certs = Command::new(env!("CARGO_BIN_EXE_swimlist"));
        let output = certs.args(["certs", "a", "--dir"]).arg(files.0.path()).output().unwrap();
        if let Some(cause) = refusal {
            assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
            assert!(!files.0.path().join("a.key").exists());
        } else {
            assert_eq!(openssl(&files, "verify -CAfile ca.crt a.crt").trim(), "a.crt: OK");
        }
    }
}
