<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers alice's call, and stays until it is released. -->
<scenario name="callee">
  <recv request="INVITE">
    <action>
      <ereg search_in="hdr" header="Contact:" regexp="isfocus" check_it="true" assign_to="seen"/>
      <ereg search_in="body" regexp="AMR-WB.*udp MCPTT.*session-type.*sip:alice@example.org" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 99
    a=rtpmap:99 AMR-WB/16000
    m=application 9 udp MCPTT
    a=fmtp:MCPTT mc_queueing
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
