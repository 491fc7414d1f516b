<?xml version="1.0" encoding="UTF-8"?>
<!--
  Initial filter criteria (TS 29.228 annex B) for the service profile of each MCPTT subscriber.
  Put the edges' address in both ServerName elements. They have not been tried on an IMS core.
-->
<ServiceProfile>
  <!-- Every registration and its end, with the client's own REGISTER, which may hold the access token. -->
  <InitialFilterCriteria>
    <Priority>10</Priority>
    <TriggerPoint>
      <ConditionTypeCNF>1</ConditionTypeCNF>
      <SPT><Group>0</Group><Method>REGISTER</Method></SPT>
    </TriggerPoint>
    <ApplicationServer>
      <ServerName>sip:tocsin.example.org;transport=tcp</ServerName>
      <!-- The registration goes on if Tocsin is away. -->
      <DefaultHandling>0</DefaultHandling>
      <Extension><IncludeRegisterRequest/></Extension>
    </ApplicationServer>
  </InitialFilterCriteria>

  <!-- What a registered client sends to the participating function, or to a call's session identity. -->
  <InitialFilterCriteria>
    <Priority>11</Priority>
    <TriggerPoint>
      <ConditionTypeCNF>1</ConditionTypeCNF>
      <SPT><Group>0</Group><SessionCase>0</SessionCase></SPT>
      <SPT><Group>1</Group><Method>MESSAGE</Method></SPT>
      <SPT><Group>1</Group><Method>INVITE</Method></SPT>
      <SPT><Group>1</Group><Method>PUBLISH</Method></SPT>
      <SPT><Group>1</Group><Method>SUBSCRIBE</Method></SPT>
      <SPT><Group>2</Group><RequestURI>participating@example\.org</RequestURI></SPT>
      <SPT>
        <Group>2</Group>
        <SIPHeader><Header>Accept-Contact</Header><Content>.*g\.3gpp\.mcptt.*</Content></SIPHeader>
      </SPT>
    </TriggerPoint>
    <ApplicationServer>
      <ServerName>sip:tocsin.example.org;transport=tcp</ServerName>
      <DefaultHandling>1</DefaultHandling>
    </ApplicationServer>
  </InitialFilterCriteria>
</ServiceProfile>
