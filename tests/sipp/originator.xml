<?xml version="1.0" encoding="UTF-8"?>
<!-- alice raises (-key stands true) or cancels (-key stands false) an alert on the crew. -->
<scenario name="originator">
  <send retrans="500"><![CDATA[
    MESSAGE sip:participating@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:alice@ims.example.org>;tag=[pid]
    To: <sip:participating@example.org>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    P-Asserted-Identity: <sip:alice@ims.example.org>
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    Content-Type: multipart/mixed; boundary="next part"
    Content-Length: [len]

    --next part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:crew@example.org</mcpttURI></mcptt-request-uri>
      <alert-ind type="Normal"><mcpttBoolean>[stands]</mcpttBoolean></alert-ind>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:sipp</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --next part
    Content-Type: application/vnd.3gpp.mcptt-location-info+xml

    <location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0"><Report ReportType="Emergency"><CurrentLocation>
      <CurrentCoordinate><longitude>93206</longitude><latitude>4473924</latitude></CurrentCoordinate>
    </CurrentLocation></Report></location-info>
    --next part--
  ]]></send>
  <recv response="200"/>
</scenario>
