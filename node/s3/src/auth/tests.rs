//! The requests and signatures are the worked examples in AWS's S3 documentation.

use super::*;
use crate::dates::parse_compact;

const CREDENTIAL: &str = "AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request";
const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

fn verify(head: &str, seconds_later: u64) -> Result<Payload, Code> {
    let secret_key = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
    let auth = Authenticator::new("us-east-1", "AKIAIOSFODNN7EXAMPLE", secret_key);
    let now = parse_compact("20130524T000000Z").unwrap() + seconds_later;
    let mut head = format!("{head}\n\n").into_bytes();
    let mut request = Request::parse(&mut head).unwrap();
    let (how, _) = Signature::of(&request).unwrap().unwrap();
    auth.verify(&mut request, how, now).map_err(|error| error.code)
}

#[test]
fn a_signed_header_covers_the_request() {
    let head = format!(
        "GET /test.txt HTTP/1.1\nHost: examplebucket.s3.amazonaws.com\nRange: bytes=0-9\n\
         x-amz-content-sha256: {EMPTY_SHA256}\nx-amz-date: 20130524T000000Z\n\
         Authorization: AWS4-HMAC-SHA256 Credential={CREDENTIAL},\
         SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,\
         Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
    );
    assert!(matches!(verify(&head, 900), Ok(Payload::Sha256(_))));
    assert_eq!(verify(&head, 901).err(), Some(Code::RequestTimeTooSkewed));
    for (old, new, code) in [
        ("GET", "PUT", Code::SignatureDoesNotMatch),
        ("test.txt", "test.txt?acl", Code::SignatureDoesNotMatch),
        ("0-9", "0-8", Code::SignatureDoesNotMatch),
        ("Range", "x-amz-acl: private\nRange", Code::AccessDenied),
        ("AKIA", "BKIA", Code::InvalidAccessKeyId),
        ("us-east-1", "us-east-2", Code::AuthorizationHeaderMalformed),
        ("/20130524/", "/20130523/", Code::AuthorizationHeaderMalformed),
    ] {
        assert_eq!(verify(&head.replace(old, new), 0).err(), Some(code), "{new}");
    }
}

#[test]
fn a_presigned_url_lasts_until_it_expires() {
    let head = format!(
        "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={}\
         &X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host\
         &X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404 \
         HTTP/1.1\nHost: examplebucket.s3.amazonaws.com",
        CREDENTIAL.replace('/', "%2F")
    );
    assert!(matches!(verify(&head, 86_400), Ok(Payload::Unsigned)));
    assert_eq!(verify(&head, 86_401).err(), Some(Code::AccessDenied));
    assert_eq!(verify(&head.replace("86400", "86401"), 0).err(), Some(Code::SignatureDoesNotMatch));
}

/// Decodes the example's two chunks, signed with `signatures`, followed by `trailers`.
fn decode(head: &str, signatures: [&str; 3], trailers: &str) -> Result<Option<String>, Code> {
    let Payload::Chunked(mut decoder) = verify(head, 0)? else { panic!("not chunked") };
    let [first, second, last] = signatures;
    let wire = format!(
        "10000;chunk-signature={first}\r\n{}\r\n400;chunk-signature={second}\r\n{}\r\n\
         0;chunk-signature={last}\r\n{trailers}\r\n",
        "a".repeat(65_536),
        "a".repeat(1024)
    );
    let mut wire = wire.as_bytes();
    while !wire.is_empty() {
        let used = match decoder.payload() as usize {
            0 => decoder.feed(wire).map_err(|error| error.code)?,
            count => {
                decoder.advance(&wire[..count]);
                count
            }
        };
        wire = &wire[used..];
    }
    Ok(decoder.finish().map_err(|error| error.code)?.map(|(_, value)| value))
}

#[test]
fn chunk_signatures_form_a_chain() {
    let head = format!(
        "PUT /examplebucket/chunkObject.txt HTTP/1.1\nHost: s3.amazonaws.com\n\
         x-amz-date: 20130524T000000Z\nx-amz-storage-class: REDUCED_REDUNDANCY\n\
         x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD\nContent-Encoding: aws-chunked\n\
         x-amz-decoded-content-length: 66560\nContent-Length: 66824\n\
         Authorization: AWS4-HMAC-SHA256 Credential={CREDENTIAL},SignedHeaders=content-encoding;\
         content-length;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;\
         x-amz-storage-class,\
         Signature=4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9"
    );
    let signatures @ [first, second, last] = [
        "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ];
    assert_eq!(decode(&head, signatures, ""), Ok(None));
    assert_eq!(decode(&head, [second, first, last], ""), Err(Code::SignatureDoesNotMatch));
    assert_eq!(decode(&head, [first, second, ""], ""), Err(Code::SignatureDoesNotMatch));
    assert_eq!(decode(&head, signatures, "a:b\r\n"), Err(Code::MalformedTrailerError));
}

#[test]
fn a_trailer_is_signed_too() {
    let head = format!(
        "PUT /examplebucket/chunkObject.txt HTTP/1.1\nHost: s3.amazonaws.com\n\
         x-amz-date: 20130524T000000Z\nx-amz-storage-class: REDUCED_REDUNDANCY\n\
         x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER\n\
         Content-Encoding: aws-chunked\nx-amz-decoded-content-length: 66560\n\
         x-amz-trailer: x-amz-checksum-crc32c\n\
         Authorization: AWS4-HMAC-SHA256 Credential={CREDENTIAL},SignedHeaders=content-encoding;\
         host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class;\
         x-amz-trailer,Signature=106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"
    );
    let signatures = [
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    ];
    let trailers = "x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:\
        d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n";
    assert_eq!(decode(&head, signatures, trailers), Ok(Some("sOO8/Q==".into())));
    let altered = trailers.replace("sOO8", "tOO8");
    assert_eq!(decode(&head, signatures, &altered), Err(Code::SignatureDoesNotMatch));
}
