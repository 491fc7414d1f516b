//! The transactions of calls: INVITEs that wait for their answer, and the requests that the services have the edge send.

mod early_answers;
pub mod invitations;
pub mod requests;
pub mod sockets;
