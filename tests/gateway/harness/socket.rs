//! A WebSocket to the test service, through the gateway.

use super::{Gateway, PATIENCE};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

pub type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

pub async fn try_socket(gateway: &Gateway, headers: &[(&'static str, &str)]) -> Result<Socket, Error> {
    let mut request = format!("ws://{}/socket", gateway.address).into_client_request().unwrap();
    request.headers_mut().extend(
        headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect::<http::HeaderMap>(),
    );
    connect_async(request).await.map(|(socket, _)| socket)
}

pub async fn socket(gateway: &Gateway, token: &str) -> Socket {
    let mut socket = try_socket(gateway, &[("authorization", &format!("Bearer {token}"))]).await.unwrap();
    echo(&mut socket).await;
    socket
}

pub async fn echo(socket: &mut Socket) {
    socket.send(Message::text("ping")).await.unwrap();
    assert_eq!(timeout(PATIENCE, socket.next()).await.unwrap().unwrap().unwrap(), Message::text("ping"));
}

pub async fn ends(mut socket: Socket) {
    assert!(!matches!(timeout(PATIENCE, socket.next()).await.unwrap(), Some(Ok(Message::Text(_)))));
}
